"""The form that is parallel in time (Särkkä and García-Fernández): O(log T) depth, O(T) work.

A span of steps is summarised by the state at its end, given the state before it and its own
observations, and by what those observations say of the state before it. Spans join associatively.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.linalg import matmul, symmetrize
from smcjax.gaussian.covariance import Hindsight, reconstruct, revise, shift
from smcjax.gaussian.system import Affine, Pass, System
from smcjax.gaussian.update import Conditioned, condition


class _Span(NamedTuple):
    """end | x ~ N(matrix x + offset, cov), and log p(y | x) = slope · x - xᵀ curvature x / 2."""

    matrix: Array
    offset: Array
    cov: Array
    slope: Array
    curvature: Array


def filter(system: System) -> Pass:
    steps = _forward(system)
    return Pass(steps.mean, steps.cov, steps.innovation)


def smooth(system: System) -> Pass:
    def join(later: Hindsight, earlier: Hindsight) -> Hindsight:
        return Hindsight(matmul(later.carry, earlier.carry), *earlier(later.slope, later.curvature))

    steps = _forward(system)
    own = system.map(lambda move, seen, _, new: Hindsight.of(move, seen, new), steps)
    whole = jax.lax.associative_scan(jax.vmap(join), own, reverse=True)
    later = (jnp.concatenate([a[1:], 0 * a[:1]]) for a in (whole.slope, whole.curvature))
    mean, cov, lag_one_cov = system.map(lambda move, _, y, *row: revise(move, *row), steps, *later)
    return Pass(mean, cov, steps.innovation, lag_one_cov)


def _forward(system: System) -> Conditioned:
    def span(_: Affine, observation: Affine, y: Array, into: Affine) -> _Span:
        new = condition(into.offset, into.cov, *observation, y)
        seen = matmul(new.whitener, matmul(observation.matrix, into.matrix))
        # A channel without noise of its own pins the earlier state, which no curvature expresses.
        pins = jnp.any(~jnp.isnan(y) & (new.innovation.inverse_std == 0)) & jnp.any(into.matrix)
        matrix = into.matrix - matmul(new.loading.T, seen)
        slope = jnp.where(pins, jnp.nan, matmul(seen.T, new.innovation.white))
        return _Span(matrix, new.mean, new.cov, slope, matmul(seen.T, seen))

    first = Affine(jnp.zeros_like(system.initial_cov), system.initial_mean, system.initial_cov)
    into = jax.tree.map(shift, first, system.map(lambda move, *_: move))
    own = system.map(span, into)
    whole = jax.lax.associative_scan(jax.vmap(_join), own)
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
