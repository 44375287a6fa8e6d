"""Before any draw: the posterior's modes, and a likelihood that is exact or unbiased."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from smcjax.core.method import Method
from smcjax.core.model import Model
from smcjax.core.posterior import Source
from smcjax.core.series import Series
from smcjax.core.transform import Fixed, resolve_fixed
from smcjax.learn.fit import starts_of
from smcjax.learn.sampling.tails import NEGLIGIBLE, Tails
from smcjax.learn.sampling.target import InCoordinates, Mode, Target, maximized
from smcjax.learn.state import FitState, start
from smcjax.particle.engine import Particles

MOST_MODES = 8
MOST_NOISE = 1.0  # the variance of a log-likelihood
_MOST_COORDINATES, _MOST_CLIMBS, _NOISE_RUNS = 100, 6, 32
_SAME_HEIGHT, _SAME_IN_NOISE = 0.05, 1.0


class Survey(NamedTuple):
    """
    Attributes:
        modes: those that matter.
        endless: the coordinates along which the density does not fall.
        noise: the variance of the log-likelihood at the highest mode.
    """

    modes: list[Mode]
    endless: np.ndarray
    noise: float


def starts(source: Source, fixed: Fixed, log_prior: Callable[[Any], Array]) -> list[FitState]:
    """Those of a fit at which the prior is positive, or else the model as it was given."""
    model = source.model
    if not np.isfinite(value := float(np.sum(log_prior(model)))):
        found = "-inf, so the prior is zero" if value == -np.inf else value
        raise ValueError(
            f"At the starting model, log_prior is {found}. Start where the prior is positive, or "
            f"correct it. The start is {model}."
        )
    pairs = starts_of(source, None, fixed, InCoordinates(log_prior, resolve_fixed(model, fixed)))
    first = pairs[0][1]
    if (size := first._objective.num_coordinates(model)) > _MOST_COORDINATES:
        raise ValueError(
            f"Importance sampling cannot cover {size} free coordinates. Hold some with `fixed`, "
            f"or run NUTS on smc.unconstrain, as docs/posterior.md shows."
        )
    states = [state for one, state in pairs if np.isfinite(np.sum(log_prior(one)))]
    return states or [start(first._optimizer, first._objective, model, first._key)]


def surveyed(states: list[FitState], key: Array, progress: bool | None) -> tuple[Target, Survey]:
    """The target around the highest mode that these starts reach, and what lies around that."""
    results = [maximized(state, progress) for state in states]
    reached = sorted((a for a in results if np.isfinite(a.value)), key=lambda a: -a.value)
    if not reached:
        raise ValueError(f"The posterior is zero or undefined at the start: {results[0].verdict}")
    best, anchor = reached[0].state, reached[0].model
    method = unbiased(best._objective.method, anchor, best._objective.series)
    target = Target(
        best._objective.replace(basis=None, method=method).for_tracing(anchor),
        anchor,
        best.replace(_objective=states[0]._objective),
        np.random.default_rng(np.asarray(jax.random.key_data(key))),
    )
    found = [target.mode_of(a) for a in reached]
    noise = _quieten(target, found[0])
    return target, Survey(*_explore(target, found), noise)


def unbiased(method: Method, model: Model, series: Series) -> Method:
    """An approximate likelihood serves only to find the modes."""
    if not method.approximation:
        return method
    for name in "auto", "rao-blackwell", "optimal", "bootstrap":  # the model's own may approximate
        exact = Particles(proposal=name).specialized(model).adapted(model, series)
        with contextlib.suppress(ValueError):
            if not exact.approximation:
                exact.check(model, series)
                return exact.for_fitting(model, series)
    raise ValueError(
        f"{method.approximation} No particles can correct it for "
        f"{type(model).__name__}. Run NUTS on smc.unconstrain, for an approximate posterior."
    )


def _quieten(target: Target, mode: Mode) -> float:
    """Take particles until the log-likelihood's variance is about 1 or less, and return that."""
    while target.objective.method.is_random:
        heights = target.evaluate(np.tile(mode.centre, (_NOISE_RUNS, 1))).heights
        variance, objective = np.nan_to_num(heights.var(), nan=16.0), target.objective
        stronger = objective.method.stronger(objective.series, min(max(2 * variance, 1), 32))
        if variance <= MOST_NOISE or stronger is None:
            return variance
        target.objective = objective.replace(method=stronger)
    return 0.0


def _explore(target: Target, found: list[Mode]) -> tuple[list[Mode], np.ndarray]:
    """Follow the tails of each new mode, and climb the peaks that they show."""
    modes: list[Mode] = []
    peaks: list[np.ndarray] = []
    endless, num_climbs = np.zeros(0, int), 0

    def is_new(point: np.ndarray) -> bool:
        return all((d := point - a.centre) @ np.linalg.solve(a.covariance, d) > 4 for a in modes)

    def matters(mode: Mode) -> bool:
        return all(mode.mass > a.mass - NEGLIGIBLE and not _repeats(target, mode, a) for a in modes)

    while (found or peaks) and not len(endless) and len(modes) <= MOST_MODES:
        if found:
            mode = found.pop(0)
            if is_new(mode.centre) and matters(mode):
                modes.append(mode)
                endless, more = Tails.of(target, mode)
                peaks += list(more)
        elif is_new(peak := peaks.pop(0)) and num_climbs < _MOST_CLIMBS * len(modes):
            num_climbs += 1
            found += filter(None, [target.climb(peak)])
    return modes, endless


def _repeats(target: Target, one: Mode, other: Mode) -> bool:
    """Whether one only relabels the other's states: it is as high, with its entries reordered.

    A search meets some labellings by chance. To keep those would count an unknown number of them.
    """
    tolerance = _SAME_IN_NOISE if target.search._objective.method.is_random else _SAME_HEIGHT
    if not target.has_labels or abs(one.height - other.height) > tolerance:
        return False
    a, b = target.evaluate(np.array([one.centre, other.centre])).entries
    return bool(np.linalg.norm(np.sort(a) - np.sort(b)) < 0.1 * np.linalg.norm(a - b))
