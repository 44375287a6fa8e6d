"""A Gaussian multiplied by the exponential of a quadratic.

With x = mean + L z and z standard normal, N(x) ψ(x) is Gaussian in z, with precision
I + Lᵀ Ω L = G Gᵀ. Working in z needs no inverse of L, so the noise may be singular.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.linalg import (
    cholesky,
    half_log_det,
    matmul,
    psd_cholesky,
    solve_lower,
    solve_upper,
    symmetrize,
)
from smcjax.core.steps import Step
from smcjax.core.types import PyTree, epsilon
from smcjax.gaussian.marginals import flatten
from smcjax.gaussian.update import whitener


class Quadratic(NamedTuple):
    """log ψ(x) = slope · d - dᵀ curvature d / 2, where d = x - centre."""

    centre: Array
    slope: Array
    curvature: Array

    @staticmethod
    def of(function: Callable[[Array], Array], centre: Array) -> "Quadratic":
        """The second-order expansion of a function, without its constant."""
        hessian, slope = jax.jacfwd(lambda x: 2 * (jax.grad(function)(x),), has_aux=True)(centre)
        return Quadratic(centre, slope, -symmetrize(hessian))

    def __call__(self, x: Array) -> Array:
        return jnp.sum((self.slope + self.slope_at(x)) * (x - self.centre)) / 2

    def slope_at(self, x: Array) -> Array:
        return self.slope - matmul(self.curvature, x - self.centre)

    def plus(self, slope: Array, curvature: Array) -> "Quadratic":
        return Quadratic(self.centre, self.slope + slope, self.curvature + curvature)


class Tilted(NamedTuple):
    """N(mean, L Lᵀ) ψ, normalised: z = G⁻ᵀ (pull + ε) for a standard normal ε."""

    prior_mean: Array
    prior_factor: Array
    root: Array
    pull: Array

    @staticmethod
    def of(mean: Array, factor: Array, psi: Quadratic) -> "Tilted":
        root = cholesky(jnp.eye(len(mean)) + matmul(factor.T, matmul(psi.curvature, factor)))
        return Tilted(mean, factor, root, solve_lower(root, matmul(factor.T, psi.slope_at(mean))))

    @property
    def mean(self) -> Array:
        return self.prior_mean + matmul(self.prior_factor, solve_upper(self.root, self.pull))

    @property
    def factor(self) -> Array:
        """A square root of the covariance. It is not triangular."""
        return solve_lower(self.root, self.prior_factor.T).T

    def log_normalizer(self, psi: Quadratic) -> Array:
        """log ∫ N ψ."""
        return psi(self.prior_mean) + jnp.sum(self.pull**2) / 2 - half_log_det(self.root)

    def draw(self, noise: Array) -> tuple[Array, Array]:
        """The point for this ε, and the log-ratio there of the plain density to the tilted one."""
        z = solve_upper(self.root, self.pull + noise)
        log_ratio = jnp.sum(noise**2 - z**2) / 2 - half_log_det(self.root)
        return self.prior_mean + matmul(self.prior_factor, z), log_ratio


class Move(NamedTuple):
    """x ~ N(mean + matrix d, factor factorᵀ), where d is the state before, less some centre."""

    mean: Array
    matrix: Array
    factor: Array

    def tilt(self, psi: Quadratic) -> tuple[Tilted, Array, Array]:
        """At d = 0, with how far the tilted z falls and the tilted x rises for each unit of d."""
        tilted = Tilted.of(self.mean, self.factor, psi)
        force = matmul(self.factor.T, matmul(psi.curvature, self.matrix))
        strain = solve_upper(tilted.root, solve_lower(tilted.root, force))
        return tilted, strain, self.matrix - matmul(self.factor, strain)

    def pull_back(self, psi: Quadratic) -> tuple[Array, Array]:
        """The slope and curvature in d of log E ψ(x). The curvature is a sum that cannot cancel."""
        _, strain, gain = self.tilt(psi)
        curvature = matmul(gain.T, matmul(psi.curvature, gain)) + matmul(strain.T, strain)
        return matmul(gain.T, psi.slope_at(self.mean)), curvature


def expand_observation(
    step: Step, state: Callable[[Array], PyTree], centre: Array, has_fixed_noise: bool
) -> Quadratic:
    """A concave quadratic with the slope of log g(y | state(x)) at the centre.

    For fixed Gaussian noise the curvature is Gauss-Newton's. Otherwise it is the true one or,
    where the density is not log-concave, the squared slope.
    """
    if has_fixed_noise:

        def mean(x: Array) -> tuple[Array, tuple[Array, Array]]:
            value, cov = step.observation(state(x))._gaussian()  # type: ignore[misc]
            return flatten(value), (flatten(value), cov)

        matrix, (value, cov) = jax.jacfwd(mean, has_aux=True)(centre)
        y = flatten(step.y)
        whiten, _ = whitener(cov, ~jnp.isnan(y))
        seen = matmul(whiten, matrix)
        residual = matmul(whiten, jnp.where(jnp.isnan(y), 0, y - value))
        return Quadratic(centre, matmul(seen.T, residual), matmul(seen.T, seen))
    psi = Quadratic.of(lambda x: step.log_observation(state(x)), centre)
    is_concave = is_semidefinite(jax.lax.stop_gradient(psi.curvature))
    squared = jnp.outer(psi.slope, psi.slope)
    return psi._replace(curvature=jnp.where(is_concave, psi.curvature, squared))


def is_semidefinite(matrix: Array) -> Array:
    if len(matrix) == 1:
        return matrix[0, 0] >= 0
    factor, scale = psd_cholesky(matrix, strict=False), jnp.sqrt(jnp.abs(jnp.diag(matrix)))
    error = jnp.abs(matmul(factor, factor.T) - matrix)
    return jnp.all(error <= epsilon() ** 0.5 * jnp.outer(scale, scale))
