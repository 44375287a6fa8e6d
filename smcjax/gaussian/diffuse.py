"""The exact diffuse start, for every form of the filter at once (de Jong).

Write the first state as mean + A δ, with δ ~ N(0, κ I) and κ → ∞. Given δ the model is proper,
its covariances do not involve δ, and its means and white innovations are affine in δ. Their
slopes come from differentiating a pass. The innovations are then a regression on δ.

The log-likelihood is the limit of log p(y) + (rank / 2) log κ, as in Durbin and Koopman.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax.core.linalg import cholesky, diagonal, half_log_det, matmul, solve_lower
from smcjax.core.platform import is_accelerator
from smcjax.gaussian.regression import Coefficients, Regression, from_sums, least_squares, tolerance
from smcjax.gaussian.square_root import gram
from smcjax.gaussian.system import Affine
from smcjax.gaussian.update import is_singular

Result = TypeVar("Result")


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Directions:
    """A, from a scale for each component of the state, which is 0 unless that is diffuse."""

    scales: tuple[float, ...] = ()

    @staticmethod
    def of(scales: np.ndarray) -> "Directions":
        return Directions(tuple(scales.tolist()))

    def __len__(self) -> int:
        return int(self.mask.sum())

    @property
    def mask(self) -> np.ndarray:
        return np.array(self.scales) != 0

    @property
    def matrix(self) -> Array:
        """`(D, K)`."""
        return jnp.asarray(np.diag(self.scales)[:, self.mask])


class Belief(NamedTuple):
    """N(mean, cov + κ flat flatᵀ) as κ → ∞. `flat` is `(D, K)`, or `None` if it is proper."""

    mean: Array
    cov: Array
    flat: Array | None = None

    def limit(self) -> tuple[Array, Array]:
        """The mean, and the covariance with its infinite entries."""
        if self.flat is None:
            return self.mean, self.cov
        growth, size = matmul(self.flat, self.flat.T), jnp.linalg.norm(self.flat, axis=1)
        grows = jnp.abs(growth) > tolerance() * size * size[:, None]
        return self.mean, jnp.where(grows, jnp.where(growth > 0, jnp.inf, -jnp.inf), self.cov)


def spread(start: Coefficients, mean: Array, cov: Array, slopes: Array) -> Belief:
    """Integrate δ out of N(mean + slopes δ, cov)."""
    flat = without_rounding(
        matmul(slopes, start.unknown), jnp.abs(slopes).max(axis=1, keepdims=True)
    )
    return Belief(mean + matmul(slopes, start.mean), cov + gram(matmul(slopes, start.root)), flat)


def running(white: Array, slopes: Array) -> Coefficients:
    """δ after each step, from `(T, M)` innovations and their `(T, M, K)` slopes."""
    if is_accelerator() and slopes.shape[-1] == 1:
        terms = (jnp.sum(slopes[..., 0] * a, axis=1) for a in (slopes[..., 0], -white))
        return jax.vmap(from_sums)(*map(jnp.cumsum, terms))

    def step(before: Regression, row: tuple[Array, Array]) -> tuple[Regression, Regression]:
        after, _ = before.observe_all(*row)
        return after, after

    _, steps = jax.lax.scan(step, Regression.empty(slopes.shape[-1]), (slopes, -white))
    return jax.vmap(Regression.solve)(steps)


def overall(columns: Array, log_scale: Array) -> tuple[Coefficients, Array]:
    """δ after the last step, and the log-likelihood.

    The recursion branches on exact zeros, so its derivatives can be wrong. It only finds the
    coordinates in which the normal equations are the identity, and those are differentiated.

    Args:
        columns: `(T, M, 1 + K)` the white innovations at δ = 0, and their slopes.
        log_scale: `(T,)` the log-densities, without -|white|² / 2.
    """
    rows = columns.reshape(-1, columns.shape[-1])
    known, first = jax.lax.stop_gradient(rows), np.eye(1, rows.shape[1])
    rough = least_squares(known[:, 1:], -known[:, 0])
    columns = (rows[:, :1] * first + matmul(rows[:, 1:], rough.columns)).reshape(columns.shape)
    squares = jnp.sum(columns[..., None] * columns[..., None, :], axis=1)
    terms = jnp.where(first.T * first, squares - 2 * log_scale[:, None, None], squares)
    return refined(rough, terms.sum(axis=0))


def refined(rough: Coefficients, sums: Array) -> tuple[Coefficients, Array]:
    """δ = rough.mean + rough.root z, and the log of ∫ exp(-(1, z) sums (1, z)ᵀ / 2) dδ."""
    factor = cholesky(sums[1:, 1:] + np.eye(len(sums) - 1) * ~rough.root.any(axis=0))
    root, pull = solve_lower(factor, rough.root.T).T, solve_lower(factor, sums[1:, 0])
    log_det = rough.log_det + 2 * half_log_det(factor)
    exact = Coefficients(rough.mean - matmul(root, pull), root, rough.unknown, log_det)
    return exact, -(log_det + sums[0, 0] - jnp.sum(pull**2)) / 2


def with_slopes(
    function: Callable[[Array], Result], point: Array, directions: Array
) -> tuple[Result, Result]:
    """A function's value, and its derivative along each column of `directions`, on a last axis."""
    along = jax.vmap(lambda v: jax.jvp(function, (point,), (v,)), 1, (None, -1))
    return along(directions)


def stand_in(cov: Array, diffuse: Directions, transition: Affine, observation: Affine) -> Array:
    """The first covariance given δ.

    Infinity absorbs any variance given to a diffuse component, so the choice changes no result.
    One of the transition's size keeps an observation without noise from being impossible given δ.
    """
    own, noise = jax.lax.stop_gradient((diagonal(transition.cov), observation.cov))
    common = jnp.where(own.max() > 0, own.max(), 1)
    variances = jnp.where(own > 0, own, jnp.where(is_singular(noise), common, 0))
    return cov + jnp.where(np.diag(diffuse.mask), variances, 0)


def through(matrix: Array, flat: Array | None) -> Array | None:
    """The `flat` part of a belief after a linear map."""
    if flat is None:
        return None
    return without_rounding(
        matmul(matrix, flat), matmul(jnp.abs(matrix), jnp.abs(flat)).max(1)[:, None]
    )


def without_rounding(flat: Array, size: Array) -> Array:
    return jnp.where(jnp.abs(flat) > tolerance() * size, flat, 0)
