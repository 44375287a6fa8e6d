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

from smcjax.core.linalg import cholesky, half_log_det, matmul, solve_lower, symmetrize
from smcjax.core.types import epsilon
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
        grows = jnp.abs(growth) > _tolerance() * size * size[:, None]
        return self.mean, jnp.where(grows, jnp.where(growth > 0, jnp.inf, -jnp.inf), self.cov)


class Coefficients(NamedTuple):
    """What a regression with unit noise and a flat prior knows of its K coefficients.

    Attributes:
        unknown: `(K, K)` the projection on the directions that no row has reached.
        energy: the sum of the squared rows, against which a new direction is told from rounding.
    """

    mean: Array
    cov: Array
    unknown: Array
    energy: Array

    @staticmethod
    def flat(size: int) -> "Coefficients":
        return Coefficients(jnp.zeros(size), jnp.zeros((size, size)), jnp.eye(size), jnp.zeros(()))

    def observe(self, row: Array, target: Array) -> tuple["Coefficients", Array]:
        """Condition on target = row · δ + N(0, 1). Also gives its log-density, plus log 2π / 2."""
        residual, energy = target - jnp.sum(row * self.mean), self.energy + jnp.sum(row**2)
        cross, novel = matmul(self.cov, row), matmul(self.unknown, row)
        is_new = jnp.sum(novel**2) > _tolerance() ** 2 * energy
        variance = jnp.sum(row * cross) + 1
        leading = jnp.where(is_new, jnp.sum(novel**2), variance)
        gain = jnp.where(is_new, novel, cross) / leading
        cov = symmetrize(self.cov + jnp.outer(gain, variance * gain - 2 * cross))
        unknown = self.unknown - jnp.where(is_new, jnp.outer(gain, novel), 0)
        unknown = jnp.where(jnp.trace(unknown) < 0.5, 0, unknown)
        term = -(jnp.log(leading) + jnp.where(is_new, 0, residual**2 / variance)) / 2
        return Coefficients(self.mean + gain * residual, cov, unknown, energy), term

    def absorb(self, white: Array, slopes: Array) -> tuple["Coefficients", Array]:
        """Condition on one step's `(M,)` innovations, whose slopes in δ are `(M, K)`."""
        new, terms = jax.lax.scan(lambda c, row: c.observe(*row), self, (slopes, -white))
        return new, terms.sum()

    def spread(self, mean: Array, cov: Array, slopes: Array) -> Belief:
        """Integrate δ out of N(mean + slopes δ, cov)."""
        flat = without_rounding(matmul(slopes, self.unknown), jnp.max(jnp.abs(slopes)))
        cov = cov + symmetrize(matmul(matmul(slopes, self.cov), slopes.T))
        return Belief(mean + matmul(slopes, self.mean), cov, flat)


def running(white: Array, slopes: Array) -> Coefficients:
    """δ after each step, from `(T, M)` innovations and their `(T, M, K)` slopes."""

    def step(before: Coefficients, row: tuple[Array, Array]) -> tuple[Coefficients, Coefficients]:
        after, _ = before.absorb(*row)
        return after, after

    return jax.lax.scan(step, Coefficients.flat(slopes.shape[-1]), (white, slopes))[1]


def overall(white: Array, slopes: Array) -> tuple[Coefficients, Array]:
    """δ after the last step, and what takes the place of -|white|² / 2 in the log-likelihood.

    The recursion only finds the unknown directions and a centre. It branches on exact zeros, so
    its derivatives can be wrong where those of the normal equations are right.
    """
    rough = jax.tree.map(lambda a: a[-1], running(*jax.lax.stop_gradient((white, slopes))))
    rows = slopes.reshape(-1, slopes.shape[-1])
    residual = white.ravel() + matmul(rows, rough.mean)
    filler = jnp.where(rough.energy > 0, rough.energy, 1)
    factor = cholesky(matmul(rows.T, rows) + filler * rough.unknown)
    half = solve_lower(factor, jnp.eye(len(factor)))
    pull = matmul(half, matmul(rows.T, residual))
    log_det = 2 * half_log_det(factor) - jnp.round(jnp.trace(rough.unknown)) * jnp.log(filler)
    cov = matmul(half.T, half) - rough.unknown / filler
    exact = rough._replace(mean=rough.mean - matmul(half.T, pull), cov=cov)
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
    return jnp.where(jnp.abs(flat) > _tolerance() * size, flat, 0)


def _tolerance() -> float:
    return float(epsilon() ** 0.6)
