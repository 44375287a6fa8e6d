"""Exact EM, extrapolated by quasi-Newton steps (after Jamshidian and Jennrich, 1997).

An EM step d is about I⁻¹ g, for the complete-data information I and the score g = ∇Q. So it serves
as the preconditioner of `Secants`, which learns from earlier steps what the missing information
adds to it. That also gives the remaining gain, g' H g / 2.

Each iteration makes one E-step. If it is at an extrapolated model, that becomes the fit's model
only if it is no worse. Otherwise the fit takes the plain step, so the likelihood never falls.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from smcjax.core.control import namespace, on_host, where
from smcjax.core.leaves import is_valid
from smcjax.core.model import Model
from smcjax.core.transform import entries
from smcjax.core.types import AnyArray, epsilon
from smcjax.learn.objective import Outcome, Report
from smcjax.learn.search import LONGEST_MOVE
from smcjax.learn.secants import Secants

TOLERANCE = 1e-7  # nats
_PAIRS = 20
_PLAIN_STEPS = 3  # the first moves choose among the local maxima, and are far from linear
_QUIET_STEPS = 3  # one small estimate of the gain may only have missed a slow direction
_LONGEST_STRETCH = 1024.0


class Visit(NamedTuple):
    """What an E-step and an M-step show of a model.

    Attributes:
        value: the log-likelihood with any log-prior.
        plain: the model after the M-step.
        free, score: `(P,)` the coordinates, and the gradient in them.
        step: `(P,)` the move to `plain`.
        chart: `(2, P)` what each coordinate stands for, here and at `plain`. It changes with the
            largest of a row of probabilities, and then the two cannot be compared.
        bounded: `(P,)` as in `Transform`.
    """

    log_likelihood: AnyArray
    value: AnyArray
    plain: Model
    free: AnyArray
    score: AnyArray
    step: AnyArray
    chart: AnyArray
    bounded: AnyArray


class Memory(NamedTuple):
    """
    Attributes:
        last: the visit to the fit's model, or to the one before it.
        visited: the `entries` of that model.
        trial: an extrapolation from there, if it `has_trial`.
        reach: the share of an extrapolation that is tried. Failures lower it.
        stretch: the multiple of a step that is tried where the likelihood is not concave.
        steps, quiet: the number of iterations, and of the latest that saw nothing left to gain.
    """

    last: Visit
    visited: AnyArray
    trial: Model
    has_trial: AnyArray
    secants: Secants
    reach: AnyArray
    stretch: AnyArray
    steps: AnyArray
    quiet: AnyArray

    @staticmethod
    def start(model: Model, size: int, num_entries: int) -> "Memory":
        lowest, one, zero = np.float64(-np.inf), np.float64(1), np.int64(0)
        zeros, chart = np.zeros(size), np.full((2, size), -2)
        last = Visit(lowest, lowest, model, zeros, zeros, zeros, chart, zeros != 0)
        secants = Secants.empty(_PAIRS, size)
        return Memory(last, np.zeros(num_entries), model, np.False_, secants, one, one, zero, zero)


def step(
    model: Model,
    memory: Memory,
    visit: Callable[[Model], Visit],
    moved: Callable[[Model, AnyArray], Model],
) -> tuple[Model, Memory, Report]:
    last = memory.last
    is_trial = memory.has_trial & (entries(model) == memory.visited).all()  # or it was replaced
    place = where(is_trial, memory.trial, model)
    now = on_host(visit(place))
    xp, rounding = namespace(now.value), epsilon() * abs(now.value)
    is_sound = xp.isfinite(now.value) & is_valid(now.plain)
    is_kept = ~is_trial | (is_sound & (now.value >= last.value))

    is_comparable = (now.chart == last.chart[0]).all() & (last.chart[1] == last.chart[0]).all()
    move, fall = now.free - last.free, last.score - now.score
    secants = memory.secants.adding(move, fall, last.step - now.step)
    secants = where(is_comparable, secants, Secants.empty(*secants.moves.shape))
    secants = where(is_sound, secants, memory.secants)
    is_convex = is_comparable & is_kept & (move @ fall <= 0)
    stretch = xp.where(is_convex, xp.minimum(2 * memory.stretch, _LONGEST_STRETCH), 1)
    reach = xp.where(is_kept, xp.minimum(memory.reach * (1 + is_trial), 1), memory.reach / 4)

    direction = secants.direction(now.score, now.step, least_scale=1.0)
    slope, plain_slope = now.score @ direction, now.score @ now.step
    beyond = reach * (stretch * direction - now.step)
    beyond = xp.where(now.bounded, xp.clip(beyond, -LONGEST_MOVE, LONGEST_MOVE), beyond)
    trial = moved(now.plain, beyond)
    has_trial = is_kept & is_sound & (memory.steps >= _PLAIN_STEPS) & is_valid(trial)
    has_trial &= (now.score @ beyond > 0) & (now.chart[0] == now.chart[1]).all()

    # Without a score, as where Q has no derivative, the rise itself has to do.
    gain = xp.where(xp.isfinite(slope), xp.maximum(slope, plain_slope) / 2, now.value - last.value)
    is_quiet = gain <= xp.maximum(TOLERANCE, rounding / 4)
    is_unseen = is_trial & (last.score @ move <= rounding)
    quiet = xp.where(is_kept, (memory.quiet + 1) * is_quiet, memory.quiet + is_unseen)
    outcome = xp.where(quiet >= _QUIET_STEPS, Outcome.SETTLED, Outcome.RUNNING)
    outcome = xp.where(is_sound | is_trial, outcome, Outcome.FAILED)

    kept = where(is_kept, now, last)
    counts = memory.steps + 1, quiet % _QUIET_STEPS
    new = Memory(kept, entries(place), trial, has_trial, secants, reach, stretch, *counts)
    report = Report(where(is_trial, last.log_likelihood, now.log_likelihood), outcome)
    return where(has_trial, place, kept.plain), new, report
