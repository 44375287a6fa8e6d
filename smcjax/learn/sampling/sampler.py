"""Adaptive importance sampling of the parameters.

    w = p(y | θ) p(θ) / q(θ),    evidence = E_q[w]

The likelihood may be an unbiased estimate (Tran and others, 2014). The proposal q starts at the
posterior's modes and is refitted to its own weighted draws, tempered while few carry the weight.
The result comes only from new draws of the final q, so the adaptation cannot bias it.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy import special
from tqdm import tqdm

from smcjax.core.checks import check_count, check_key, check_model
from smcjax.core.method import Method
from smcjax.core.model import Model
from smcjax.core.transform import Fixed, entry_names, resolve_fixed, with_entries
from smcjax.core.types import is_concrete
from smcjax.inference import prepare
from smcjax.learn.fit import starts_of
from smcjax.learn.sampling.proposal import Proposal, effective_size, normalized, tail_index
from smcjax.learn.sampling.result import Draws
from smcjax.learn.sampling.tails import NEGLIGIBLE, Tails
from smcjax.learn.sampling.target import InCoordinates, Mode, Target, maximized
from smcjax.learn.starts import as_list
from smcjax.learn.state import FitState, start
from smcjax.particle.engine import Particles

_MOST_COORDINATES = 100
_MOST_ROUNDS, _MOST_COMPONENTS, _MOST_CLIMBS = 16, 8, 6
_GOOD_SHARE, _LEAST_SHARE = 0.5, 0.02  # of the draws, as an effective sample size
_WORST_TAIL, _MOST_UNDEFINED = 0.7, 0.01
_NOISE_RUNS, _MOST_NOISE = 32, 1.0  # the variance of a log-likelihood


def sample_parameters(
    model: Model | Sequence[Model],
    y: Any,
    log_prior: Callable[[Any], Array],
    *,
    key: Array | None = None,
    inputs: Any = None,
    method: Method | None = None,
    fixed: Fixed = (),
    num_draws: int = 2000,
    progress: bool | None = None,
) -> Draws:
    """Draws from the posterior of the parameters, and the evidence. The arguments are as in `fit`.

    Args:
        model: the starting values, or a list of starts if the posterior may have several modes.
        log_prior: a function of the model: a log-density in natural units.
        num_draws: how many to return. It samples until they are worth as many independent ones.
    """
    if not is_concrete((model, y, inputs, key)):
        raise TypeError("sample_parameters runs a loop on the host. Call it outside jit and vmap.")
    if not callable(log_prior):
        raise TypeError(f"log_prior is {log_prior!r}. Pass a function from a model to a number.")
    num_draws, key = check_count("num_draws", num_draws), check_key(key, "This draws at random")
    states = [
        state
        for one in as_list(model)
        for state in _starts(check_model(one), y, inputs, key, method, fixed, log_prior)
    ]
    results = sorted((maximized(a, progress) for a in states), key=lambda a: -_height(a.value))
    search, anchor = results[0].state, results[0].model
    if not np.isfinite(results[0].value):
        raise ValueError(f"The posterior is zero or undefined at the start: {results[0].verdict}")
    objective = search._objective.replace(basis=None)
    if objective.method.approximation:  # which has served to propose
        exact = Particles().specialized(anchor).adapted(anchor, objective.series)
        objective = objective.replace(method=exact.for_fitting(anchor, objective.series))
    random = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    target = Target(
        objective.for_tracing(anchor),
        anchor,
        search.replace(_objective=states[0]._objective),
        random,
    )
    disable = None if progress is None else not progress
    with (
        np.errstate(all="ignore"),
        tqdm(desc="sample_parameters", unit=" draws", disable=disable, leave=False) as bar,
    ):
        found = [target.mode_of(a) for a in results if np.isfinite(a.value)]
        noise = _quieten(target, found[0])
        modes, endless, is_searched = _explore(target, found)
        sample = _Sampler(target, bar)
        proposal = sample.adapted(modes, noise, 1 if len(endless) else _MOST_ROUNDS)
        log_weights, values = sample.enough(proposal, 1 if len(endless) else num_draws)
        doubt = _doubt(target, log_weights, num_draws, endless, is_searched, noise)
    return Draws._of(target, log_weights, values, num_draws, doubt)


def _starts(
    model: Model, y: Any, inputs: Any, key: Array, method: Any, fixed: Fixed, log_prior: Any
) -> list[FitState]:
    """Those of a fit at which the prior is positive, or else the model as it was given."""
    if not np.isfinite(value := float(np.sum(log_prior(model)))):
        found = "-inf, so the prior is zero" if value == -np.inf else value
        raise ValueError(
            f"At the starting model, log_prior is {found}. Start where the prior is positive, or "
            f"correct it. The start is {model}."
        )
    prior = InCoordinates(log_prior, resolve_fixed(model, fixed))
    source = prepare(model, y, inputs, key, method)
    pairs = starts_of(source, None, fixed, prior)
    first = pairs[0][1]
    if (size := first._objective.num_coordinates(model)) > _MOST_COORDINATES:
        raise ValueError(
            f"Importance sampling cannot cover {size} free coordinates. Hold some with `fixed`, "
            f"or run NUTS on smc.unconstrain, as docs/posterior.md shows."
        )
    states = [state for one, state in pairs if np.isfinite(np.sum(log_prior(one)))]
    return states or [start(first._optimizer, first._objective, model, first._key)]


def _height(value: float) -> float:
    return -np.inf if np.isnan(value) else value


def _quieten(target: Target, mode: Mode) -> float:
    """Take particles until the log-likelihood's variance is about 1 or less, and return that."""
    while target.objective.method.is_random:
        values = target.evaluate(np.tile(mode.centre, (_NOISE_RUNS, 1)))[0]
        variance, objective = np.nan_to_num(values.var(), nan=16.0), target.objective
        stronger = objective.method.stronger(objective.series, max(2 * variance, 1))
        if variance <= _MOST_NOISE or stronger is None:
            return variance
        target.objective = objective.replace(method=stronger)
    return 0.0


def _explore(target: Target, found: list[Mode]) -> tuple[list[Mode], np.ndarray, bool]:
    """The modes that matter, any endless coordinates, and whether every lead was followed."""
    modes: list[Mode] = []
    peaks: list[np.ndarray] = []
    endless, num_climbs = np.zeros(0, int), 0

    def is_new(point: np.ndarray) -> bool:
        return all((d := point - a.centre) @ np.linalg.solve(a.covariance, d) > 4 for a in modes)

    def mass(mode: Mode) -> float:
        return mode.height + np.linalg.slogdet(mode.covariance)[1] / 2

    while (found or peaks) and not len(endless):
        if found:
            mode = found.pop(0)
            if is_new(mode.centre) and all(mass(mode) > mass(a) - NEGLIGIBLE for a in modes):
                modes.append(mode)
                endless, more = Tails.of(target, mode)
                peaks += list(more)
        elif is_new(peak := peaks.pop(0)):
            if num_climbs == _MOST_CLIMBS * len(modes) or len(modes) > _MOST_COMPONENTS:
                return modes, endless, len(modes) <= _MOST_COMPONENTS
            num_climbs += 1
            found += filter(None, [target.climb(peak)])
    return modes, endless, True


class _Sampler:
    def __init__(self, target: Target, bar: tqdm) -> None:
        self.target, self.bar = target, bar
        self.round = max(400, 60 * len(target.bounded))

    def draw(self, proposal: Proposal, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Points, their log-densities under the posterior, and their `entries`."""
        points = proposal.sample(self.target.random, count)
        heights, priors, values = self.target.evaluate(points)
        is_bad = ~(priors < np.inf) & (abs(points * self.target.bounded) < 10).all(axis=1)
        if is_bad.any():
            where = with_entries(self.target.anchor, values[is_bad][0], keep=True)
            raise ValueError(
                f"log_prior is {priors[is_bad][0]} at {jax.device_put(where)}. Return -inf where "
                f"the prior is zero, or declare that parameter's range with smc.param."
            )
        self.bar.update(count)
        return points, heights, values

    def adapted(self, modes: list[Mode], noise: float, most: int) -> Proposal:
        """Every round's draws count, as from the mixture of all the rounds' proposals."""
        centres, scales, _ = map(np.array, zip(*modes, strict=True))
        proposal = Proposal(np.full(len(modes), 1 / len(modes)), centres, scales)
        size, used, best = centres.shape[1], [], 0.0
        points, heights, idle = centres[:0], np.zeros(0), 0
        for _ in range(most):
            used.append(proposal.defensive())
            new, own, _ = self.draw(used[-1], self.round)
            points, heights = np.vstack([points, new]), np.append(heights, _or_zero(own))
            share = effective_size(_or_zero(own) - used[-1].log_density(new)) / self.round
            log_weights = heights - special.logsumexp([a.log_density(points) for a in used], axis=0)
            if not np.isfinite(log_weights).any():
                break
            power = 1.0
            while effective_size(power * log_weights) < self.round / 8 and power > 1e-3:
                power *= 0.8
            count = effective_size(power * log_weights)
            has_room = count > 5 * (len(proposal.shares) + 1) * (size + 1) * (size + 2) / 2
            is_good = share * np.exp(min(noise, _MOST_NOISE)) > _GOOD_SHARE
            if has_room and not is_good and len(proposal.shares) < _MOST_COMPONENTS:
                proposal = proposal.split()
            proposal = proposal.refitted(points, normalized(power * log_weights))
            idle, best = (0 if share > 1.1 * best or power < 1 else idle + 1), max(best, share)
            if is_good or idle == 3:
                break
        return proposal.defensive()

    def enough(self, proposal: Proposal, wanted: int) -> tuple[np.ndarray, np.ndarray]:
        """The log-weights and `entries` of draws that are worth so many, if that is in reach."""
        log_weights, values, count = np.zeros(0), [], max(wanted, self.round)
        most = count / _LEAST_SHARE
        while count > 0:
            points, heights, own = self.draw(proposal, count)
            log_weights = np.append(log_weights, heights - proposal.log_density(points))
            values.append(own)
            made, worth = len(log_weights), effective_size(_or_zero(log_weights))
            more = min(1.05 * made * wanted / max(worth, 1), 2 * made, most) - made
            count = 0 if worth >= wanted else int(np.ceil(more))
        return log_weights, np.vstack(values)


def _or_zero(log_values: np.ndarray) -> np.ndarray:
    return np.where(log_values < np.inf, log_values, -np.inf)


def _doubt(
    target: Target,
    log_weights: np.ndarray,
    num_draws: int,
    endless: np.ndarray,
    is_searched: bool,
    noise: float,
) -> str | None:
    """The status, unless the posterior has been covered."""
    if len(endless):
        places = target.point.entry[target.point.active][endless]
        names = ", ".join(np.array(entry_names(target.anchor))[places])
        return (
            f"improper: the posterior does not fall off along {names}, so its integral is infinite "
            f"or out of reach. Give a proper prior with lighter tails, or hold that with `fixed`."
        )
    if doubt := target.objective.method.doubt(target.anchor, target.objective.series):
        return f"unreliable: {doubt}"
    if (undefined := np.mean(~(log_weights < np.inf))) > _MOST_UNDEFINED:
        return (
            f"unreliable: the likelihood is NaN or infinite at {undefined:.0%} of the draws. "
            f"Make the prior zero where the model is not defined, or turn on jax_enable_x64."
        )
    worth, tail = effective_size(_or_zero(log_weights)), tail_index(_or_zero(log_weights))
    if worth >= num_draws and tail <= _WORST_TAIL and is_searched:
        return None
    if noise > _MOST_NOISE:
        return f"noise too high: the log-likelihood's variance is {noise:.2g}. Raise num_particles."
    found = f"the draws are worth {worth:.0f}, and their weights' tail index is {tail:.2f}"
    return (
        f"not covered: {found if is_searched else 'the posterior has too many modes'}. Hold some "
        f"parameters with `fixed`, narrow the prior, or run NUTS on smc.unconstrain."
    )
