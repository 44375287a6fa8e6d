"""The form that is parallel in time (Särkkä and García-Fernández): O(log T) depth, O(T) work.

A span of steps is summarised by the state at its end, given the state before it and its own
observations, and by what those observations say of the state before it. Spans join associatively.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core import prefix
from smcjax.core.linalg import diagonal, matmul, symmetrize
from smcjax.core.types import PyTree
from smcjax.gaussian.covariance import Hindsight, Revision, forward, priors, reconstruct, shift
from smcjax.gaussian.system import Affine, Pass, System, history
from smcjax.gaussian.update import Conditioned, condition, negligible, predict


class _Span(NamedTuple):
    """end | x ~ N(matrix x + offset, cov), and log p(y | x) = slope · x - xᵀ curvature x / 2."""

    matrix: Array
    offset: Array
    cov: Array
    slope: Array
    curvature: Array


def filter(system: System) -> Pass:
    steps = _forward(system, jax.lax.associative_scan)
    return Pass(steps.mean, steps.cov, steps.innovation)


def smooth(system: System) -> Pass:
    return _smoothed(system, _forward(system, jax.lax.associative_scan), jax.lax.associative_scan)


class Checked:
    """The covariance form's results, for any system: its own filter runs if the joins fail."""

    @staticmethod
    def pays(system: System) -> bool:
        return prefix.pays(system.y.shape[0], _size(system))

    @staticmethod
    def filter(system: System) -> Pass:
        steps = _checked_forward(system)
        return Pass(steps.mean, steps.cov, steps.innovation)

    @staticmethod
    def smooth(system: System) -> Pass:
        return _smoothed(system, _checked_forward(system), prefix.prefixes)


def _smoothed(system: System, steps: Conditioned, scan: Callable[..., PyTree]) -> Pass:
    def own(move: Affine, seen: Affine, y: Array, new: Conditioned) -> tuple[Array, ...]:
        back = Hindsight.of(move, seen, new.weights)
        return back.carry, matmul(back.seen.T, new.innovation.white), matmul(back.seen.T, back.seen)

    def join(later: tuple[Array, ...], earlier: tuple[Array, ...]) -> tuple[Array, ...]:
        carry, slope, curvature = earlier
        return matmul(later[0], carry), *predict(later[1], later[2], carry.T, slope, curvature)

    def revise(move: Affine, _: Affine, y: Array, new: Conditioned, *later: Array) -> PyTree:
        return Revision.of(move, new.cov, later[1]).moments(new.mean, later[0])

    whole = scan(jax.vmap(join), system.map(own, steps), reverse=True)
    later = (jnp.concatenate([a[1:], jnp.zeros_like(a[:1])]) for a in whole[1:])
    mean, cov, lag_one_cov = system.map(revise, steps, *later)
    return Pass(mean, cov, steps.innovation, lag_one_cov)


def _checked_forward(system: System) -> Conditioned:
    return prefix.if_sound(_tried, _in_order, system, len(system.y), _size(system))


def _size(system: System) -> int:
    return max(system.initial_mean.shape[0], system.y.shape[1])


def _in_order(system: System) -> Conditioned:
    return forward(system, may_settle=False)[0]


def _tried(system: System) -> tuple[Conditioned, Array]:
    """The filter, and whether each step follows from the one before, up to rounding."""

    def reach(move: Affine, _: Affine, y: Array, mean: Array, cov: Array) -> tuple[Array, Array]:
        """The sizes of the terms that add up to the next mean and standard deviation."""
        std = matmul(jnp.abs(move.matrix), _std(cov)) + _std(move.cov)
        return matmul(jnp.abs(move.matrix), jnp.abs(mean)) + jnp.abs(move.offset), std

    def agrees(_: Affine, seen: Affine, y: Array, prior: Any, size: Any, new: Conditioned) -> Array:
        again = condition(prior[0], prior[1], *seen, y, history(seen, system.initial_cov))
        level, std, left = size[0] + jnp.abs(again.mean), size[1], _std(again.cov)
        cov_slack = _slack(std * std[:, None], left * left[:, None])
        is_near = jnp.abs(new.cov - again.cov) <= cov_slack
        is_near &= jnp.abs(new.mean - again.mean) <= _slack(level + std, left)
        return is_near.all() & jnp.isfinite(new.innovation.log_density() + jnp.sum(level + std))

    steps = _forward(system, prefix.prefixes)
    before = priors(system, steps.mean, steps.cov)
    first = jnp.abs(system.initial_mean), _std(system.initial_cov)
    sizes = jax.tree.map(shift, first, system.map(reach, steps.mean, before[1]))
    return steps, system.map(agrees, before, sizes, steps).all()


def _slack(terms: Array, spread: Array) -> Array:
    """What a step in order could round away from these terms, and a harmless share of a spread."""
    return 8 * negligible(terms) + prefix.tolerance() * spread


def _std(cov: Array) -> Array:
    return jnp.sqrt(jnp.abs(diagonal(cov)))


def _forward(system: System, scan: Callable[..., PyTree]) -> Conditioned:
    def span(_: Affine, observation: Affine, y: Array, into: Affine) -> _Span:
        new = condition(into.offset, into.cov, *observation, y)
        seen = matmul(new.weights.whitener, matmul(observation.matrix, into.matrix))
        # A channel without noise of its own pins the earlier state, which no curvature expresses.
        pins = jnp.any(~jnp.isnan(y) & (new.innovation.inverse_std == 0)) & jnp.any(into.matrix)
        matrix = into.matrix - matmul(new.weights.loading.T, seen)
        slope = jnp.where(pins, jnp.nan, matmul(seen.T, new.innovation.white))
        return _Span(matrix, new.mean, new.cov, slope, matmul(seen.T, seen))

    first = Affine(jnp.zeros_like(system.initial_cov), system.initial_mean, system.initial_cov)
    into = jax.tree.map(shift, first, system.map(lambda move, *_: move))
    own = system.map(span, into)
    whole = scan(jax.vmap(_join), own)
    steps = reconstruct(system, whole.offset, whole.cov)
    inverse_std = jnp.where(jnp.isnan(own.slope[:, :1]), jnp.nan, steps.innovation.inverse_std)
    return steps._replace(innovation=steps.innovation._replace(inverse_std=inverse_std))


def _join(earlier: _Span, later: _Span) -> _Span:
    shrink = jnp.linalg.inv(jnp.eye(len(later.cov)) + matmul(earlier.cov, later.curvature))
    ahead, behind = matmul(later.matrix, shrink), matmul(shrink, earlier.matrix).T
    surprise = later.slope - matmul(later.curvature, earlier.offset)
    spread = matmul(ahead, earlier.cov)
    return _Span(
        matmul(ahead, earlier.matrix),
        matmul(later.matrix, earlier.offset) + matmul(spread, surprise) + later.offset,
        symmetrize(matmul(spread, later.matrix.T) + later.cov),
        matmul(behind, surprise) + earlier.slope,
        symmetrize(matmul(matmul(behind, later.curvature), earlier.matrix) + earlier.curvature),
    )
