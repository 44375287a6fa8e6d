"""A Gaussian multiplied by the exponential of a quadratic.

With x = mean + L z and z standard normal, N(x) ψ(x) is Gaussian in z, with precision
I + Lᵀ Ω L = G Gᵀ. Working in z needs no inverse of L, so the noise may be singular.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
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
from smcjax.core.types import PyTree, epsilon, select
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

    def is_concave(self) -> Array:
        """To within rounding, which can give a straight line a curvature of either sign."""
        _, slope, curvature = jax.lax.stop_gradient(self)
        rounding = 16 * epsilon() * jnp.minimum(slope**2, 1)
        return is_semidefinite(curvature + rounding * np.eye(len(slope)))

    def plus(self, slope: Array, curvature: Array) -> "Quadratic":
        return Quadratic(self.centre, self.slope + slope, self.curvature + curvature)


class TwistedGaussian(NamedTuple):
    """N(mean, L Lᵀ) ψ, normalised: z = G⁻ᵀ (pull + ε) for a standard normal ε."""

    prior_mean: Array
    prior_factor: Array
    root: Array
    pull: Array

    @staticmethod
    def of(mean: Array, factor: Array, psi: Quadratic) -> "TwistedGaussian":
        root = cholesky(jnp.eye(len(mean)) + matmul(factor.T, matmul(psi.curvature, factor)))
        return TwistedGaussian(
            mean, factor, root, solve_lower(root, matmul(factor.T, psi.slope_at(mean)))
        )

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
        """The point for this ε, and the log-ratio there of the plain density to the twisted one."""
        z = solve_upper(self.root, self.pull + noise)
        log_ratio = jnp.sum(noise**2 - z**2) / 2 - half_log_det(self.root)
        return self.prior_mean + matmul(self.prior_factor, z), log_ratio


class Link(NamedTuple):
    """A move times ψ, normalised: x - centre = shift + gain d + factor ε. `shrinkage` is G⁻¹."""

    prior: "Move"
    shift: Array
    gain: Array
    shrinkage: Array

    @property
    def factor(self) -> Array:
        return matmul(self.prior.factor, self.shrinkage.T)


class Move(NamedTuple):
    """x ~ N(mean + matrix d, factor factorᵀ), where d is the state before, less some centre."""

    mean: Array
    matrix: Array
    factor: Array

    def twist(self, psi: Quadratic) -> tuple[Link, tuple[Array, Array]]:
        """The product with ψ, and the slope and curvature in d of log E ψ(x).

        The curvature is a sum that cannot cancel.
        """
        eye, slope = jnp.eye(len(self.mean)), psi.slope_at(self.mean)
        weighted = matmul(self.factor.T, psi.curvature)
        shrinkage = inverse_factor(eye + matmul(weighted, self.factor))

        def solve(force: Array) -> Array:
            return matmul(shrinkage.T, matmul(shrinkage, force))

        strain = solve(matmul(weighted, self.matrix))  # how far z falls for each unit of d
        gain = self.matrix - matmul(self.factor, strain)
        shift = self.mean - psi.centre + matmul(self.factor, solve(matmul(self.factor.T, slope)))
        curvature = matmul(gain.T, matmul(psi.curvature, gain)) + matmul(strain.T, strain)
        return Link(self, shift, gain, shrinkage), (matmul(gain.T, slope), curvature)

    def pull_back(self, psi: Quadratic) -> tuple[Array, Array]:
        return self.twist(psi)[1]


@jax.custom_jvp
def inverse_factor(matrix: Array) -> Array:
    """U = G⁻¹, where matrix = G Gᵀ. Its derivative needs only products."""
    return solve_lower(cholesky(matrix), jnp.eye(len(matrix)))


@inverse_factor.defjvp
def _inverse_factor_change(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse, size = inverse_factor(*primals), len(primals[0])
    relative = matmul(matmul(inverse, symmetrize(tangents[0])), inverse.T)
    return inverse, matmul(relative * (np.eye(size) / 2 - np.tri(size)), inverse)


def expand_observation(
    step: Step,
    state: Callable[[Array], PyTree],
    centre: Array,
    has_fixed_noise: bool,
    exact: Array | bool = False,
) -> Quadratic:
    """A quadratic with the slope of log g(y | state(x)) at the centre: `exact`, or else concave.

    For fixed Gaussian noise the concave one is Gauss-Newton's. Otherwise its curvature is the true
    one or, where the density is not log-concave, the squared slope.
    """
    if has_fixed_noise and exact is False:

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
    if exact is True:
        return psi
    if has_fixed_noise:
        return select(exact, psi, expand_observation(step, state, centre, True))
    is_kept = exact | psi.is_concave()
    return psi._replace(curvature=jnp.where(is_kept, psi.curvature, psi.slope[:, None] * psi.slope))


def is_semidefinite(matrix: Array) -> Array:
    if len(matrix) == 1:
        return matrix[0, 0] >= 0
    factor, scale = psd_cholesky(matrix, strict=False), jnp.sqrt(jnp.abs(jnp.diag(matrix)))
    error = jnp.abs(matmul(factor, factor.T) - matrix)
    return jnp.all(error <= epsilon() ** 0.5 * jnp.outer(scale, scale))
