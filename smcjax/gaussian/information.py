"""The information form: block elimination on the tridiagonal precision matrix of the whole path.

Its diagonal blocks are Q⁻¹ + Hᵀ R⁻¹ H + Fᵀ Q⁻¹ F, with -Q⁻¹ F below them. Eliminating the earlier
states leaves the filter's precision J, and the pivot J + Fᵀ Q⁻¹ F. Back-substitution smooths.
The right-hand side is kept relative to the filtered mean, so that a large level costs no digits.
"""

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.linalg import cholesky, matmul, solve_lower, symmetrize
from smcjax.gaussian.covariance import Moments, reconstruct
from smcjax.gaussian.system import Affine, Pass, System
from smcjax.gaussian.update import whitener


def filter(system: System) -> Pass:
    return _eliminate(system)[0]


def smooth(system: System) -> Pass:
    def substitute(later: Moments, row: tuple[Array, ...]) -> tuple[Moments, tuple[Array, ...]]:
        mean, next_prior_mean, gain, inverse_pivot = row
        lag_one_cov = matmul(gain, later[1])
        mean = mean + matmul(gain, later[0] - next_prior_mean)
        cov = symmetrize(inverse_pivot + matmul(lag_one_cov, gain.T))
        return (mean, cov), (mean, cov, lag_one_cov)

    filtered, (next_prior_mean, next_precision, gain, inverse_pivot) = _eliminate(system)
    beyond = next_prior_mean[-1], _inverse(next_precision[-1])
    rows = filtered.mean, next_prior_mean, gain, inverse_pivot
    mean, cov, lag_one_cov = jax.lax.scan(substitute, beyond, rows, reverse=True)[1]
    return Pass(mean, cov, filtered.innovation, lag_one_cov)


def _eliminate(system: System) -> tuple[Pass, tuple[Array, ...]]:
    def step(prior: Moments, move: Affine, observation: Affine, y: Array) -> tuple[Moments, tuple]:
        (mean, precision), seen = prior, ~jnp.isnan(y)
        whiten, inverse_std = whitener(observation.cov, seen)
        whiten = jnp.where(jnp.any(seen & (inverse_std == 0)), jnp.nan, whiten)
        matrix = matmul(whiten, observation.matrix)
        residual = jnp.where(seen, y - observation.offset - matmul(observation.matrix, mean), 0)
        precision = precision + matmul(matrix.T, matrix)
        cov = _inverse(precision)
        mean = mean + matmul(cov, matmul(matrix.T, matmul(whiten, residual)))

        coupling = matmul(move.matrix.T, move.cov)
        inverse_pivot = _inverse(precision + matmul(coupling, move.matrix))
        gain = matmul(inverse_pivot, coupling)
        # The Schur complement Q⁻¹ - couplingᵀ gain, as a sum that cannot cancel.
        rest = jnp.eye(len(mean)) - matmul(move.matrix, gain)
        left = matmul(rest.T, matmul(move.cov, rest)) + matmul(gain.T, matmul(precision, gain))
        ahead = matmul(move.matrix, mean) + move.offset, symmetrize(left)
        return ahead, (mean, cov, *ahead, gain, inverse_pivot)

    inverted = system._replace(transition=system.transition.with_cov(_inverse))
    mean, cov, *rest = inverted.scan(step, (system.initial_mean, _inverse(system.initial_cov)))
    innovation = reconstruct(system, mean, cov).innovation
    # A noise without an inverse must fail at its own step, and so even at the last.
    failed = jnp.isnan(jnp.sum(mean, axis=1, keepdims=True))
    innovation = innovation._replace(inverse_std=jnp.where(failed, jnp.nan, innovation.inverse_std))
    return Pass(mean, cov, innovation), tuple(rest)


def _inverse(matrix: Array) -> Array:
    half = solve_lower(cholesky(matrix), jnp.eye(len(matrix)))
    return matmul(half.T, half)
