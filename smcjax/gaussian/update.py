"""The two halves of a Kalman step, on plain arrays.

    predict:  x' = F x + c + N(0, Q)
    update:   y  = H x + d + N(0, R)

Any covariance may be singular, and NaN in y is a gap. To use a nonlinear mean g, pass its
Jacobian J at the current mean m as the matrix, and g(m) - J m as the offset.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.linalg import LOG_2PI, diagonal, inverse_sqrt, matmul, symmetrize
from smcjax.core.loops import short_scan

_UNROLLED = 3


def predict(
    mean: Array, cov: Array, matrix: Array, offset: Array | float, noise_cov: Array
) -> tuple[Array, Array]:
    """The mean and covariance of `matrix @ x + offset + N(0, noise_cov)`, for x ~ N(mean, cov)."""
    return matmul(matrix, mean) + offset, predict_cov(cov, matrix, noise_cov)


def predict_cov(cov: Array, matrix: Array, noise_cov: Array | float) -> Array:
    return symmetrize(matmul(matmul(matrix, cov), matrix.T) + noise_cov)


def update(
    mean: Array, cov: Array, matrix: Array, offset: Array | float, noise_cov: Array, y: Array
) -> tuple[Array, Array, Array]:
    """Condition x ~ N(mean, cov) on `y = matrix @ x + offset + N(0, noise_cov)`. O(D²M + M³).

    Args:
        mean, cov: `(D,)` and `(D, D)`.
        matrix, offset, noise_cov: `(M, D)`, `(M,)` or a scalar, and `(M, M)`.
        y: `(M,)`. A NaN channel is skipped, and adds exactly 0 to the log-density.

    Returns:
        The new mean and covariance, and log p(y). A channel with no variance left adds 0 if it
        has the predicted value, and -inf otherwise.
    """
    new = condition(mean, cov, matrix, offset, noise_cov, y)
    return new.mean, new.cov, new.innovation.log_density()


class Innovation(NamedTuple):
    """Each channel's surprise, given the past and the channels before it. Any leading axes.

    Attributes:
        residual: `(M,)`, and 0 at a gap.
        inverse_std: `(M,)`, and 0 at a gap or where there is no variance.
        slack: `(M,)` how far a residual without variance can be from 0 through rounding.
    """

    residual: Array
    inverse_std: Array
    slack: Array

    @property
    def white(self) -> Array:
        return self.residual * self.inverse_std

    def log_scale(self) -> Array:
        """The log-density, without -|white|² / 2."""
        skipped = self.inverse_std == 0
        terms = jnp.log(jnp.where(skipped, 1, self.inverse_std)) - LOG_2PI / 2
        slack = jnp.where(self.slack < jnp.inf, self.slack, 0)  # a variance that has overflowed
        certain = jnp.where(jnp.abs(self.residual) > slack, -jnp.inf, 0)
        return jnp.sum(jnp.where(skipped, certain, terms), axis=-1)

    def log_density(self) -> Array:
        return self.log_scale() - jnp.sum(self.white**2, axis=-1) / 2


class Weights(NamedTuple):
    """The part of an update that depends on which channels are seen, and not on their values.

    Attributes:
        cov: the state's, after the update.
        unmix, inverse_std, floor: as in `decorrelate`, for the innovation covariance.
        loading: `(M, D)` Z H P, the covariance of the white innovation with the state.
    """

    cov: Array
    unmix: Array
    inverse_std: Array
    floor: Array
    loading: Array

    @property
    def whitener(self) -> Array:
        """`(M, M)` Z, such that Zᵀ Z is the inverse of the innovation covariance."""
        return self.inverse_std[:, None] * self.unmix


class Conditioned(NamedTuple):
    """The result of an update."""

    mean: Array
    innovation: Innovation
    weights: Weights

    @property
    def cov(self) -> Array:
        return self.weights.cov


def condition(
    mean: Array,
    cov: Array,
    matrix: Array,
    offset: Array | float,
    noise_cov: Array,
    y: Array,
    history: Array | float = 0.0,
) -> Conditioned:
    """`update` with its workings. `history` is as in `negligible`."""
    return correct(mean, weigh(cov, matrix, noise_cov, ~jnp.isnan(y), history), matrix, offset, y)


def weigh(
    cov: Array, matrix: Array, noise_cov: Array, seen: Array, history: Array | float = 0.0
) -> Weights:
    cross = matmul(matrix, cov)
    spread = matmul(cross, matrix.T) + noise_cov
    floor = negligible(diagonal(spread) + history)
    unmix, inverse_std = decorrelate(spread, seen, floor)
    loading = matmul(inverse_std[:, None] * unmix, cross)
    return Weights(cov - matmul(loading.T, loading), unmix, inverse_std, floor, loading)


def correct(
    mean: Array, weights: Weights, matrix: Array, offset: Array | float, y: Array
) -> Conditioned:
    seen = ~jnp.isnan(y)
    residual = jnp.where(seen, y - offset - matmul(matrix, mean), 0)  # a large offset first
    residual = jnp.where(seen, matmul(weights.unmix, residual), 0)
    innovation = Innovation(residual, weights.inverse_std, slack(y, offset, weights.floor))
    return Conditioned(mean + matmul(weights.loading.T, innovation.white), innovation, weights)


def decorrelate(cov: Array, seen: Array, floor: Array) -> tuple[Array, Array]:
    """Regress each channel of a covariance on the earlier ones that are `seen`.

    Returns:
        The unit lower triangular matrix that leaves each channel's residual, and one over that
        residual's standard deviation: 0 if it is not seen, or its variance is within `floor` of 0.
    """
    size = len(cov)
    if size == 1:
        variance = cov.reshape(1)
        return jnp.ones_like(cov), inverse_sqrt(variance, ~seen | (jnp.abs(variance) <= floor))
    index = jnp.arange(size)

    def eliminate(rows: Array, k: Array | int) -> tuple[Array, Array]:
        pivot = rows[k, k]
        skip = ~seen[k] | (jnp.abs(pivot) <= floor[k])
        precision = jnp.where(skip, 0, 1 / jnp.where(skip, 1, pivot))
        share = jnp.where(index > k, rows[:, k] * precision, 0)
        return rows - share[:, None] * rows[k], precision

    rows = jnp.concatenate([cov, jnp.eye(size, dtype=cov.dtype)], axis=1)
    if size > _UNROLLED:
        rows, precisions = short_scan(eliminate, rows, index)
    else:
        found = []
        for k in range(size):
            rows, precision = eliminate(rows, k)
            found.append(precision)
        precisions = jnp.stack(found)
    skipped = precisions == 0
    return rows[:, size:], jnp.where(skipped, 0, jnp.sqrt(jnp.where(skipped, 1, precisions)))


def whitener(cov: Array, seen: Array | None = None) -> tuple[Array, Array]:
    """Z with Z cov Zᵀ = I, but for a zero row at each unseen or dependent channel; its diagonal."""
    seen = jnp.ones(len(cov), bool) if seen is None else seen
    unmix, inverse_std = decorrelate(cov, seen, negligible(diagonal(cov)))
    return inverse_std[:, None] * unmix, inverse_std


def is_singular(cov: Array) -> Array:
    return jnp.any(whitener(cov)[1] == 0)


def negligible(size: Array) -> Array:
    """What rounding can leave of a quantity of this size, once it has been subtracted from itself.

    For a channel without noise, the size includes its `history`: the variance that it had before
    earlier steps fixed its value.
    """
    return 8 * jnp.finfo(size.dtype).eps * jnp.abs(jax.lax.stop_gradient(size))


def slack(y: Array, offset: Array | float, floor: Array) -> Array:
    """How far rounding can move a channel whose variance is below `floor`."""
    level = jnp.where(jnp.isnan(y), 0, jnp.abs(y)) + jnp.abs(offset)
    return 8 * jnp.sqrt(floor) + 32 * negligible(level)
