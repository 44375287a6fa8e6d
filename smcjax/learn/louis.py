"""Particle EM with Louis's correction (1982), from one set of smoothed paths an iteration.

EM is slow by the share of the information that is missing. So after the M-step, from θ to θ₁, the
same paths are reweighted by p(x, y; θ₁) / p(x, y; θ). They then give the score g and the observed
information I at θ₁, and the correction I⁻¹ g is searched on the likelihood ratio that they
estimate. If the next E-step finds a fall all the same, the fit goes back to θ₁.

Without a closed form, the M-step takes Newton steps on the mean of the draws' terms. That is Q with
their latent variable as the missing data, and it needs no program that the correction does not.

Once an iteration hardly gains, an M-step would add only noise. Then the corrections go on alone,
under the control of `Newton`, which averages E-steps, asks for particles and tests the maximum.
"""

from typing import NamedTuple

import jax
import numpy as np

from smcjax.core.control import namespace, on_host, where, while_loop
from smcjax.core.leaves import is_valid
from smcjax.core.model import Model
from smcjax.core.tracing import zeros
from smcjax.core.types import AnyArray, PyTree, is_concrete
from smcjax.learn import kernels, newton
from smcjax.learn.curvature import ScoreEstimate, Spectrum
from smcjax.learn.objective import Objective, Outcome, Report
from smcjax.learn.search import MOST_TRIALS, Best, LineSearch, newton_step, search

_MOST_COORDINATES = 100  # each E-step takes a pass over its paths for each
_LEAST_RISE, _LARGEST_FALL = 0.1, 1.0  # nats


class Memory(NamedTuple):
    """
    Attributes:
        is_climbing: whether M-steps still pay.
        value, plain: the objective before the last M-step, and the model after it.
        is_corrected: whether the fit's model is a correction of that one.
        setbacks: the number of corrections that were taken back. Each shortens the later ones.
    """

    is_climbing: AnyArray
    value: AnyArray
    plain: Model
    is_corrected: AnyArray
    setbacks: AnyArray
    newton: newton.Memory

    @staticmethod
    def start(objective: Objective, model: Model) -> "Memory":
        later = newton.Newton().init(objective, model)
        return Memory(np.True_, np.float64(-np.inf), model, np.False_, np.int64(0), later)

    @property
    def shortage(self) -> AnyArray:
        return self.newton.shortage


def serves(objective: Objective, model: Model) -> bool:
    """Not a method whose E-step is a step of a Markov chain, or whose information is too dear."""
    method = objective.method
    is_affordable = objective.num_coordinates(model) <= _MOST_COORDINATES
    return method.is_random and method.for_assessment() == method and is_affordable


def step(
    objective: Objective,
    model: Model,
    memory: Memory,
    drawn: PyTree,
    solved: Model,
    num_steps: int,
) -> tuple[Model, Memory, Report]:
    """The M-step is to `solved`, and from there at most `num_steps` Newton steps."""
    log_likelihoods, prior = on_host((drawn[0], objective.prior(model)), float)
    xp, value = namespace(log_likelihoods), log_likelihoods.sum() + prior
    rise = xp.where(xp.isfinite(value), value - memory.value, -np.inf)
    retreats = memory.is_corrected & (rise < -_LARGEST_FALL)
    climbs = memory.is_climbing & (rise > _LEAST_RISE)

    plain = where(climbs, solved, model)
    if num_steps:
        plain, found = _maximized(objective, plain, drawn, climbs * num_steps)
    else:
        found = kernels.derivatives(objective, plain, drawn)
    now = kernels.measure_reweighted(objective, plain, drawn, found, model, climbs)
    given = where(climbs, memory.newton._replace(setbacks=memory.setbacks), memory.newton)
    new, later, report = newton.Newton().advance(plain, given, now)

    is_corrected = (report.outcome == Outcome.RUNNING) & (later.count == 0)
    outcome = xp.where(is_valid(plain), Outcome.RUNNING, Outcome.FAILED)
    climbed = (
        where(is_corrected, new, plain),
        memory._replace(value=value, plain=plain, is_corrected=is_corrected),
        Report(log_likelihoods.sum(), outcome),
    )
    retreated = (
        memory.plain,
        memory._replace(is_corrected=np.False_, setbacks=memory.setbacks + 1),
        Report(log_likelihoods.sum(), np.asarray(Outcome.RUNNING)),
    )
    # A start that the particles have missed altogether is climbed from once there are more.
    is_unmeasured = memory.is_climbing & xp.isinf(memory.value)
    ended = memory._replace(is_climbing=is_unmeasured, is_corrected=np.False_, newton=later)
    return where(retreats, retreated, where(climbs, climbed, (new, ended, report)))


def _maximized(
    objective: Objective, model: Model, drawn: PyTree, num_steps: AnyArray
) -> tuple[Model, PyTree]:
    """A model near the top of Q, and the derivatives there. The correction does the rest."""

    def advance(carry: PyTree) -> PyTree:
        model, _, left = carry
        found = kernels.derivatives(objective, model, drawn)
        point, run, _, trial = kernels.measure_q(objective, model, drawn, found)
        xp, exact = namespace(run), ScoreEstimate.of(kernels.Run(*(a[None] for a in run)), 1)
        step, longest = newton_step(point, run.score, *Spectrum.each(exact, point.active[None]))
        slope, none = run.score @ step, Best(xp.zeros(()), xp.zeros(()), model)
        trials = xp.where((left > 0) & (slope / 2 > _LEAST_RISE), MOST_TRIALS, 0)
        best = search(trial, LineSearch(none, step, slope, longest, slope / 4, trials)).best
        left = xp.where(best.rise > _LEAST_RISE, left - 1, 0)
        return best.result, found, xp.where(best.length > 0, left, -1)

    blank = None  # only a traced loop needs the shapes
    if not is_concrete(drawn):
        blank = zeros(jax.eval_shape(kernels.derivatives, objective, model, drawn))
    return while_loop(lambda carry: carry[2] >= 0, advance, (model, blank, num_steps))[:2]
