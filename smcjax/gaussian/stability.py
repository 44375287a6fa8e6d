"""The long-run behaviour of x' = F x + c + N(0, Q), seen through y = H x + N(0, R)."""

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.linalg import matmul
from smcjax.core.types import PyTree, epsilon
from smcjax.gaussian.system import Affine
from smcjax.gaussian.update import predict, predict_cov, weigh

_MOST_RICCATI_STEPS = 1_000_000


def twice(move: Affine) -> Affine:
    """Two moves as one."""
    return Affine(matmul(move.matrix, move.matrix), *predict(move.offset, move.cov, *move))


def stationary(move: Affine) -> tuple[Array, Array]:
    """The mean and covariance that a move leaves unchanged, by doubling. NaN if it is unstable."""
    doublings = jnp.finfo(move.matrix.dtype).nmant + 6
    limit, _ = jax.lax.scan(lambda move, _: (twice(move), None), move, length=doublings)
    validity = jnp.where(jnp.all(jnp.abs(limit.matrix) < epsilon()), 1, jnp.nan)
    return validity * limit.offset, validity * limit.cov


@jax.jit
def steady_state_gain(move: Affine, seen: Affine) -> Array:
    """The limit of the filter's gain. NaN if its covariance does not settle."""

    def advance(carry: PyTree) -> PyTree:
        count, cov, _, _ = carry
        new = weigh(cov, seen.matrix, seen.cov, jnp.ones(len(seen.cov), bool))
        following = predict_cov(new.cov, move.matrix, move.cov)
        scale = jnp.sqrt(jnp.diag(following))
        is_moving = jnp.any(jnp.abs(following - cov) > 8 * epsilon() * jnp.outer(scale, scale))
        return count + 1, following, matmul(new.loading.T, new.whitener), is_moving

    # A start of full rank leads to the stable solution, even for a mode that no noise reaches.
    spread = move.cov + jnp.eye(len(move.cov)) * jnp.where(move.cov.any(), jnp.trace(move.cov), 1)
    first = jnp.asarray(0), spread, seen.matrix.T, jnp.asarray(True)
    _, cov, gain, is_moving = jax.lax.while_loop(
        lambda c: c[3] & (c[0] < _MOST_RICCATI_STEPS), advance, first
    )
    return jnp.where(is_moving | ~jnp.isfinite(cov).all(), jnp.nan, gain)
