"""The form that is parallel in time (Särkkä and García-Fernández): O(log T) depth, O(T) work.

A span of steps is summarised by the state at its end, given the state before it and its own
observations, and by what those observations say of the state before it. Spans join associatively.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.linalg import matmul, symmetrize
from smcjax.core.types import PyTree
from smcjax.gaussian.covariance import Hindsight, Revision, reconstruct, shift
from smcjax.gaussian.system import Affine, Pass, System
from smcjax.gaussian.update import Conditioned, condition, predict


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
    def own(move: Affine, seen: Affine, y: Array, new: Conditioned) -> tuple[Array, ...]:
        back = Hindsight.of(move, seen, new.weights)
        return back.carry, matmul(back.seen.T, new.innovation.white), matmul(back.seen.T, back.seen)

    def join(later: tuple[Array, ...], earlier: tuple[Array, ...]) -> tuple[Array, ...]:
        carry, slope, curvature = earlier
        return matmul(later[0], carry), *predict(later[1], later[2], carry.T, slope, curvature)

    def revise(move: Affine, _: Affine, y: Array, new: Conditioned, *later: Array) -> PyTree:
        return Revision.of(move, new.cov, later[1]).moments(new.mean, later[0])

    steps = _forward(system)
    whole = jax.lax.associative_scan(jax.vmap(join), system.map(own, steps), reverse=True)
    later = (jnp.concatenate([a[1:], jnp.zeros_like(a[:1])]) for a in whole[1:])
    mean, cov, lag_one_cov = system.map(revise, steps, *later)
    return Pass(mean, cov, steps.innovation, lag_one_cov)


def _forward(system: System) -> Conditioned:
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
