"""The exact diffuse start, for every form of the filter at once (de Jong).

Write the first state as mean + A δ, with δ ~ N(0, κ I) and κ → ∞. Given δ the model is proper,
its covariances do not involve δ, and its means and white innovations are affine in δ. Their
slopes come from differentiating a pass. The innovations are then a regression on δ.

The log-likelihood is the limit of log p(y) + (rank / 2) log κ, as in Durbin and Koopman.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax.core.linalg import cholesky, half_log_det, matmul, solve_lower
from smcjax.gaussian.regression import Coefficients, Regression, tolerance
from smcjax.gaussian.square_root import gram
from smcjax.gaussian.system import Affine
from smcjax.gaussian.update import whitener

Result = TypeVar("Result")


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

    def step(before: Regression, row: tuple[Array, Array]) -> tuple[Regression, Regression]:
        after, _ = before.observe_all(*row)
        return after, after

    _, steps = jax.lax.scan(step, Regression.empty(slopes.shape[-1]), (slopes, -white))
    return jax.vmap(Regression.solve)(steps)


def overall(white: Array, slopes: Array) -> tuple[Coefficients, Array]:
    """δ after the last step, and what takes the place of -|white|² / 2 in the log-likelihood.

    The recursion branches on exact zeros, so its derivatives can be wrong. It only finds the
    coordinates in which the normal equations are the identity, and those are differentiated.
    """
    rows, white = slopes.reshape(-1, slopes.shape[-1]), white.ravel()
    found, _ = Regression.empty(rows.shape[1]).observe_all(*jax.lax.stop_gradient((rows, -white)))
    rough = found.solve()
    residual, rows = white + matmul(rows, rough.mean), matmul(rows, rough.root)
    factor = cholesky(gram(rows.T) + jnp.diag(~rough.root.any(axis=0)))
    root, pull = solve_lower(factor, rough.root.T).T, solve_lower(factor, matmul(rows.T, residual))
    log_det = rough.log_det + 2 * half_log_det(factor)
    exact = Coefficients(rough.mean - matmul(root, pull), root, rough.unknown, log_det)
    return exact, -(log_det + jnp.sum(residual**2) - jnp.sum(pull**2)) / 2


def with_slopes(
    function: Callable[[Array], Result], point: Array, directions: Array
) -> tuple[Result, Result]:
    """A function's value, and its derivative along each column of `directions`, on a last axis."""
    along = jax.vmap(lambda v: jax.jvp(function, (point,), (v,)), 1, (None, -1))
    return along(directions)


def directions(size: int, diffuse: tuple[int, ...]) -> Array:
    """`(D, K)` A."""
    return jnp.asarray(np.eye(size)[:, list(diffuse)])


def stand_in(
    cov: Array, diffuse: tuple[int, ...], transition: Affine, observation: Affine
) -> Array:
    """The first covariance given δ.

    Infinity absorbs any variance given to a diffuse component, so the choice changes no result.
    One of the transition's size keeps an observation without noise from being impossible given δ.
    """
    own = jnp.diag(transition.cov)
    common = jnp.where(own.max() > 0, own.max(), 1)
    is_exact = jnp.any(whitener(observation.cov)[1] == 0)
    variances = jnp.where(own > 0, own, jnp.where(is_exact, common, 0))
    is_diffuse = np.isin(np.arange(len(cov)), diffuse)
    return cov + jnp.diag(jnp.where(is_diffuse, jax.lax.stop_gradient(variances), 0))


def through(matrix: Array, flat: Array | None) -> Array | None:
    """The `flat` part of a belief after a linear map."""
    if flat is None:
        return None
    return without_rounding(
        matmul(matrix, flat), matmul(jnp.abs(matrix), jnp.abs(flat)).max(1)[:, None]
    )


def without_rounding(flat: Array, size: Array) -> Array:
    return jnp.where(jnp.abs(flat) > tolerance() * size, flat, 0)
