"""Profile-likelihood intervals: where the best fit with one entry held falls by z² / 2.

The root √(2 × fall) is nearly linear in the entry's unconstrained coordinate, so secant steps find
each end in a few fits.

A function g of the model is not held, but drawn towards a target by a quadratic penalty. Wherever
that fit ends, no model with the same g is likelier, so it is exactly a point of g's profile.
"""

import dataclasses
import math
import statistics
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smcjax.core import constraints
from smcjax.core.control import log_mean_exp
from smcjax.core.leaves import Leaf, named_leaves, with_named
from smcjax.core.record import suggest
from smcjax.core.transform import FixedMask, entries, with_entries
from smcjax.core.types import epsilon
from smcjax.inference import total_log_likelihood_of
from smcjax.learn import loop
from smcjax.learn.iterated.optimizer import IteratedFiltering
from smcjax.learn.newton import Newton
from smcjax.learn.objective import Penalty
from smcjax.learn.state import start
from smcjax.learn.status import Status

_MOST_FITS, _FARTHEST = 25, 1e4  # standard errors
_STIFFNESS = 9.0  # of a penalty, beside that of the likelihood
_BEYOND_DOUBT = 20.0  # standard errors, over which the profile has not fallen
_WIDEST_GAP, _MOST_ROUNDING = 0.05, 0.003
_NUM_FILTERS = 8  # bootstrap filters for a point at which nothing is left to fit


def interval(fit: Any, name: Any, level: float) -> tuple[float, float]:
    if not 0 < level < 1:
        raise ValueError(f"level is {level}, but must be between 0 and 1. For 95%, write 0.95.")
    if not callable(name) and name not in fit.parameter_names:
        raise ValueError(
            f"There is no parameter {name!r}. {suggest(str(name), fit.parameter_names)}"
        )
    if not fit.converged:
        raise ValueError(f"A profile starts from a maximum, but the fit's status is: {fit.status}")
    z = statistics.NormalDist().inv_cdf((1 + level) / 2)
    tolerance = 0.04 if fit._state._objective.method.is_random else max(1e-4, 1e5 * epsilon())
    return (_of_function if callable(name) else _of_entry)(fit, name, z, tolerance)


def _of_function(fit: Any, function: Any, z: float, tolerance: float) -> tuple[float, float]:
    if np.size(centre := function(fit.model)) != 1 or not np.isfinite(centre):
        raise ValueError(f"The function gives {centre} at the fit. It must give one finite number.")
    centre, state, plain = float(np.ravel(centre)[0]), fit._state, fit._state._objective
    spread = float(np.ravel(fit.std_error(function))[0])
    if spread == 0:
        raise ValueError("No free parameter moves the function at the fit, so it has no interval.")
    inside = fit.model
    if not spread > 0:  # at an edge, where the errors are withheld and no penalty has a slope
        inside = with_entries(fit.model, fit._row.parameter_history[0], keep=True)
        spread = abs(float(np.ravel(function(inside))[0]) - centre) or abs(centre) or 1.0
    if epsilon() * abs(centre) > _MOST_ROUNDING * spread:
        raise ValueError(
            f"The function is {centre:g} and varies by about {spread:.2g}, which rounding blurs. "
            f"Leave any constant out of it, or turn on jax_enable_x64."
        )
    top = fit.log_likelihood + float(plain.prior(fit.model))
    optimizer = IteratedFiltering() if _is_by_surface(fit) else Newton()
    z *= math.sqrt(1 + 2 * (fit.log_likelihood_error / z) ** 2 * _is_by_surface(fit))

    def end(sign: int) -> float:
        method, latest = plain.method.for_assessment() or plain.method, inside
        near, far = _Point(0.0, 0.0, 0.0), None
        for count in range(_MOST_FITS):
            variance = spread * max(spread, near.distance) / _STIFFNESS
            if far is not None:  # a softer penalty could jump over where the profile is convex
                reach = min(far.distance, z**2 / near.slope if near.slope > 0 else math.inf)
                variance = min(variance, reach**2 / _STIFFNESS)
            distance = near.target(variance)
            if far is not None:
                share = (z - near.root) / (far.root - near.root)
                distance += (far.target(variance) - distance) * min(max(share, 0.03), 0.97)
            elif distance > _FARTHEST * spread:
                break
            else:
                growth = min(z / max(near.root, 1e-9) + 0.05 * 2**count, 3)
                distance = distance * growth if count else z * spread
            target, scale = np.array([centre + sign * distance, variance**0.5])
            penalty = Penalty(target=target, scale=scale, function=function)
            objective = plain.replace(method=method, basis=None, penalty=penalty)
            first = start(optimizer, objective, latest, state._key)
            try:
                result = _refit(first, f"a value of {target:g}")
            except ValueError:
                if far is None and near.distance > _BEYOND_DOUBT * spread:
                    return sign * math.inf  # as for a logarithm, whose argument has underflowed
                raise
            method = result.state._objective.method
            latest = result.model if result.verdict.status is Status.CONVERGED else latest
            fall = top - result.log_likelihood - float(plain.prior(result.model))
            reached = sign * (float(np.ravel(function(result.model))[0]) - centre)
            point = _Point(reached, (distance - reached) / variance, math.sqrt(2 * max(fall, 0)))
            if abs(point.root - z) < tolerance:
                return centre + sign * point.extended(z, method.is_random)
            near, far = (point, far) if point.root < z else (near, point)
        if far is not None:
            if far.distance - near.distance > _WIDEST_GAP * far.distance:
                low, high = sorted(centre + sign * a.distance for a in (near, far))
                raise ValueError(
                    f"The profile jumps between {low:g} and {high:g}, and the interval ends there. "
                    f"Check that the function is smooth, or write the model with it as a field."
                )
            return centre + sign * (near.distance + far.distance) / 2
        has_followed = near.distance > distance / 100  # otherwise the function's range has ended
        return centre + sign * (math.inf if has_followed else near.distance)

    return end(-1), end(1)


class _Point(NamedTuple):
    """Of a profile: how far the function is from its estimate, the slope there, and √(2 × fall)."""

    distance: float
    slope: float
    root: float

    def target(self, variance: float) -> float:
        """The one that a penalty of this variance needs, to hold the fit here."""
        return self.distance + self.slope * variance

    def extended(self, z: float, is_noisy: bool) -> float:
        """The distance at a root nearby, by Newton's step. A noisy slope gives way to the chord."""
        chord = self.root**2 / self.distance
        slope = chord if is_noisy else max(self.slope, chord / 4)
        return self.distance + (z - self.root) * self.root / slope


def _refit(state: Any, what: str) -> Any:
    result = loop.run(state, 1000, False)
    if result.verdict.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    if math.isfinite(result.log_likelihood) and not result.verdict.has_errors:
        raise ValueError(f"The fit with {what} failed: {result.verdict}")
    return result


def _of_entry(fit: Any, name: str, z: float, tolerance: float) -> tuple[float, float]:
    places = [
        (a, i) for a in named_leaves(fit.model) if a.fitted for i in np.ndindex(a.value.shape)
    ]
    number = fit.parameter_names.index(name)
    leaf, index = places[number]
    if fit._state._objective.held[leaf.name][index]:
        raise ValueError(f"{name} was held fixed, so it has no interval. Fit it first.")
    if (line := _range(leaf)) is None:
        return _of_function(fit, _Entry(number), z, tolerance)
    centre = line.to_free(leaf.value[index])
    slope = (line.from_free(centre + 1e-2) - line.from_free(centre - 1e-2)) / 2e-2
    spread = math.sqrt(abs(fit.covariance[number, number])) / float(slope)
    if _is_by_surface(fit):  # the interval widens by the Monte Carlo errors of both tops
        own = fit._row.monte_carlo_variance[number] / fit.covariance[number, number]
        z *= math.sqrt(1 + np.nan_to_num(own) + 2 * (fit.log_likelihood_error / z) ** 2)
    is_bounded = line != constraints.real

    def end(sign: int) -> float:
        root = _root_of_fall(fit, leaf, index)
        farthest = (
            -math.log(epsilon()) / 2 + max(-sign * float(centre), 0) if is_bounded else math.inf
        )
        first = min(z * spread, 2.0 if is_bounded else math.inf) if spread > 0 else 1.0
        at = lambda distance: float(line.from_free(centre + sign * distance))  # noqa: E731
        return at(_solve(lambda distance: root(at(distance)), z, first, farthest, tolerance))

    return end(-1), end(1)


def _is_by_surface(fit: Any) -> bool:
    state = fit._state
    return state._objective.method.is_simulated or isinstance(state._optimizer, IteratedFiltering)


@dataclasses.dataclass(frozen=True)
class _Entry:
    number: int

    def __call__(self, model: Any) -> Any:
        return entries(model)[self.number]


def _range(leaf: Leaf) -> constraints.Constraint | None:
    """`None` if the entries are constrained together, so that one cannot be held alone."""
    if leaf.constraint == constraints.simplex:
        return constraints.probability
    if leaf.constraint == constraints.covariance and leaf.value.shape[-1:] == (1,) * bool(
        leaf.value.ndim
    ):
        return constraints.positive
    if type(leaf.constraint) in (constraints.Constraint, constraints.Interval):
        return leaf.constraint
    return None


def _root_of_fall(fit: Any, leaf: Leaf, index: tuple[int, ...]) -> Callable[[float], float]:
    state, objective, latest = fit._state, fit._state._objective, fit.model
    top = fit.log_likelihood + float(objective.prior(fit.model))
    was_held, mask = objective.held[leaf.name], objective.held[leaf.name].copy()
    mask[index] = True
    method = objective.method.for_assessment() or objective.method
    objective = objective.replace(
        held=FixedMask.of({**objective.held, leaf.name: mask}), method=method, basis=None
    )

    optimizer = IteratedFiltering() if _is_by_surface(fit) else Newton()

    def root(value: float) -> float:
        nonlocal latest, objective
        array = np.array(next(a.value for a in named_leaves(latest) if a.name == leaf.name))
        if leaf.constraint == constraints.simplex:
            row, others = array[index[:-1]], ~mask[index[:-1]]
            room = 1 - row[was_held[index[:-1]]].sum() - value
            if room <= 0:
                return math.inf
            row[others] *= room / row[others].sum()
        array[index] = value
        model = with_named(latest, {leaf.name: jnp.asarray(array)})
        if objective.num_coordinates(model):
            first = start(optimizer, objective, model, state._key)
            result = _refit(first, f"{leaf.name} at {value:g}")
            model, reached = result.model, result.log_likelihood
            objective = objective.replace(method=result.state._objective.method)
            latest = model if result.verdict.status is Status.CONVERGED else latest
        else:
            source = loop.source_of(state, model)
            stronger = source.method.stronger(source.series, 16) or source.method
            source, keys = source._replace(method=stronger), [source.key]
            if _is_by_surface(fit):
                keys = list(jax.random.split(state._key, _NUM_FILTERS))
            values = [total_log_likelihood_of(source._replace(key=key)) for key in keys]
            reached = float(log_mean_exp(np.array(values, float), 0))
        fall = top - reached - float(objective.prior(model))
        return math.sqrt(2 * max(fall, 0)) if math.isfinite(fall) else math.inf

    return root


def _solve(
    root: Callable[[float], float], z: float, distance: float, farthest: float, tolerance: float
) -> float:
    """The distance at which `root` reaches z, or infinity if it does not."""
    (near, low), (far, high) = (0.0, 0.0), (math.inf, math.inf)
    for _ in range(_MOST_FITS):
        value = root(distance)
        if abs(value - z) < tolerance:
            return distance * z / value
        if value < z:
            near, low = distance, value
        else:
            far, high = distance, value
        if far == math.inf:
            if distance >= farthest:
                break
            distance = min(distance * min(1.05 * z / max(value, 1e-9), 3), farthest)
        else:
            share = (z - low) / (high - low) if high < math.inf else 0.5
            distance = near + (far - near) * min(max(share, 0.03), 0.97)
    return distance if far < math.inf else math.inf
