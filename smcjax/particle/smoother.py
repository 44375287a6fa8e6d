"""The O(TN²) smoother, which reweights the filter's particles. From M[T - 1] = w[T - 1],

    J[t][i, j] = M[t][i] B[t][i, j],    M[t - 1][j] = Σ_i J[t][i, j]

with B the backward kernel. J is never stored: an expectation computes it again, tile by tile.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.linalg import cholesky, matmul, normal_log_density, solve_lower
from smcjax.core.marginals import weighted_sum
from smcjax.core.model import Model
from smcjax.core.series import Series
from smcjax.core.steps import Step, over_moves
from smcjax.core.tracing import zeros
from smcjax.core.types import PyTree, append, take
from smcjax.gaussian.marginals import flatten
from smcjax.particle.kernel import Kernel
from smcjax.particle.pairs import OfMove, Smoothed
from smcjax.particle.weights import ParticleSet, count, sum_by, unless_padding


class Pairwise(Smoothed):
    """
    Attributes:
        log_filtered: `(T, N)` log w.
        conditional_moments: if the transition is Gaussian and they were asked for, the mean
            `(T - 1, N, D)` and covariance of the next state given each point. Q then costs O(TN).
    """

    log_filtered: Array
    conditional_moments: tuple[Array, Array] | None

    def expect(self, function: OfMove, model: Model, series: Series, smoothed_at: Model) -> PyTree:
        @jax.checkpoint
        def at(t: Array) -> PyTree:
            previous, x = take(self.points, t - 1), take(self.points, t)
            kernel = Kernel.of(Step.of(smoothed_at, series, t), previous, self.log_filtered[t - 1])
            weights = jnp.where(series.is_real(t), self.weights[t], 0)
            of_pair = functools.partial(function, Step.of(model, series, t))
            shapes = jax.eval_shape(lambda: weighted_sum(weights, jax.vmap(of_pair)(previous, x)))
            total = functools.partial(kernel.expect, of_pair, previous, x, weights)
            return unless_padding(series, t, total, zeros(shapes))

        return jax.lax.map(at, jnp.arange(1, series.num_steps))

    def expected_log_transition(self, model: Model, series: Series, smoothed_at: Model) -> Array:
        if self.conditional_moments is None:
            return super().expected_log_transition(model, series, smoothed_at)

        def of_point(step: Step, previous: PyTree, centre: Array, spread: Array) -> Array:
            mean, cov = step.transition(previous)._gaussian()  # type: ignore[misc]
            factor = cholesky(cov)
            whiten = solve_lower(factor, jnp.eye(len(cov)))
            trace = jnp.sum(matmul(whiten.T, whiten) * spread)
            return normal_log_density(centre - flatten(mean), factor) - trace / 2

        def of_step(step: Step, weights: Array, *rows: Any) -> Array:
            return weighted_sum(weights, jax.vmap(lambda *row: of_point(step, *row))(*rows))

        earlier = take((self.weights, self.points), slice(-1))
        return over_moves(of_step, model, series, *earlier, *self.conditional_moments)


def pairwise(
    model: Model, series: Series, history: ParticleSet, with_moments: bool = False
) -> Pairwise:
    def retreat(later: Array, t: Array) -> PyTree:
        before, now = take(history, t - 1), take(history, t)

        def reweigh() -> tuple[Array, PyTree]:
            kernel = Kernel.of(Step.of(model, series, t), before.particles, before.log_weights)
            if with_moments:
                weights, moments = _with_moments(kernel, now.particles, later)
            else:
                weights, moments = kernel.pull_back(now.particles, later[None])[0], None
            # At a step without noise, and so without a density, a state has only its own ancestor.
            inherited = sum_by(now.ancestors, later)
            return jnp.where(weights.sum() > 0, weights / weights.sum(), inherited), moments

        flat = jax.vmap(flatten)(now.particles)
        still = (flat, jnp.zeros((*flat.shape, flat.shape[1]))) if with_moments else None
        weights, moments = unless_padding(series, t, reweigh, (later, still))
        return weights, (weights, moments)

    last, steps = jnp.exp(history.log_weights[-1]), jnp.arange(1, series.num_steps)
    _, (earlier, moments) = jax.lax.scan(retreat, last, steps, reverse=True)
    return Pairwise(
        points=history.particles,
        weights=append(earlier, last),
        log_filtered=history.log_weights,
        conditional_moments=moments,
    )


def _with_moments(kernel: Kernel, x: PyTree, later: Array) -> tuple[Array, tuple[Array, Array]]:
    flat = jax.vmap(flatten)(x)
    origin, size = weighted_sum(later, flat), flat.shape[1]
    centred = (flat - origin).T
    squares = (centred[:, None] * centred).reshape(size**2, -1)
    sums = kernel.pull_back(x, later * jnp.concatenate([jnp.ones((1, count(x))), centred, squares]))
    means = (sums[1:] / jnp.where(sums[0] > 0, sums[0], 1)).T
    first, second = means[:, :size], means[:, size:].reshape(-1, size, size)
    return sums[0], (origin + first, second - first[:, None] * first[:, :, None])
