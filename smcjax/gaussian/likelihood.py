"""The log-likelihood near one model, in the form whose derivatives are cheapest to compile.

It is the covariance filter, keeping sums in place of a history. Beside the mean it carries the
mean's slopes in the diffuse part δ of the start, in the coordinates of `diffuse.overall`.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax.core.linalg import matmul
from smcjax.core.types import PyTree
from smcjax.gaussian import diffuse
from smcjax.gaussian.passes import proper
from smcjax.gaussian.regression import Coefficients
from smcjax.gaussian.system import Affine, System, history
from smcjax.gaussian.update import predict_cov, weigh


def to_second_order(system: System, flat: diffuse.Directions, start: Coefficients | None) -> Array:
    """Up to a constant. `start` is the posterior of δ, found without derivatives."""
    system, is_mean = proper(system, flat), np.eye(1 + len(flat))[0]

    def step(carry: PyTree, move: Affine, seen: Affine, y: Array) -> tuple[PyTree, None]:
        (means, cov, sums), is_seen = carry, ~jnp.isnan(y)
        weights = weigh(cov, seen.matrix, seen.cov, is_seen, history(seen, system.initial_cov))
        data = jnp.where(is_seen, y - seen.offset, 0)[:, None] * is_mean
        white = matmul(weights.whitener, data - matmul(seen.matrix, means))
        means = matmul(move.matrix, means + matmul(weights.loading.T, white))
        log_scale = jnp.sum(_log_nearby(weights.inverse_std))
        sums += matmul(white.T, white) - log_scale * np.diag(2 * is_mean)
        cov = predict_cov(weights.cov, move.matrix, move.cov)
        return (means + move.offset[:, None] * is_mean, cov, sums), None

    means = system.initial_mean[:, None] * is_mean
    if start is not None:
        means += matmul(flat.matrix, start.columns)
    first = means, system.initial_cov, jnp.zeros(2 * is_mean.shape)
    (_, _, sums), _ = system.fold(step, first)
    return -sums[0, 0] / 2 if start is None else diffuse.refined(start, sums)[1]


def _log_nearby(x: Array) -> Array:
    """The first two derivatives of log x, or none at 0, without a division in either."""
    ratio = x * jax.lax.stop_gradient(1 / (x + (x == 0)))
    return 2 * ratio - ratio * ratio / 2 - 1.5
