"""The score of the Laplace approximation, with no derivative taken through a recursion.

Let l(x, θ) = log p(x, y), and let Σ be the inverse of -∇²l at the mode. With Σ held,

    Q(x, θ) = l + tr(Σ ∇²l) / 2

has the partial derivatives of the approximation. The mode moves by Σ ∂θ∇l, so the score is

    ∂θ (Q + v · ∇l),    where v = Σ ∇Q is held too.

Each term involves one state or two in a row, so only a band of Σ is needed.
"""

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.linalg import half_log_det, matmul, solve_lower
from smcjax.core.steps import Step, over_steps
from smcjax.core.tracing import zeros
from smcjax.core.types import PyTree
from smcjax.gaussian.chain import Chain, Path, without_noise
from smcjax.gaussian.twist import Link, Move


def surrogate(path: Path, near: Array) -> Array:
    """Q + v · ∇l, one Newton step from a path `near` the mode. NaN if a noise is singular."""
    held = jax.lax.stop_gradient(path)
    chain = _after_a_step(held, near)
    mode, cov = chain.point, chain.covariances()[0]

    def total(path: Path, x: Array, v: Array | None = None) -> Array:
        moves, (slope, curvature) = path.expansion(x, exact=True)
        shifts = None if v is None else (_before(v), v)
        terms = jax.vmap(_of_move)(moves, chain.links, _before(cov), shifts)
        terms += over_steps(Step.log_observation, *path, path.layout.unflatten(x))
        rest = -jnp.sum(curvature * cov) / 2 + (0 if v is None else jnp.sum(slope * v))
        return jnp.where(path.is_real, terms, 0).sum() + rest

    v = _times_covariance(chain, jax.grad(total, 1)(held, mode))
    is_singular = jax.vmap(without_noise)(chain.links.prior.factor).any()
    return total(path, mode, v) * jnp.where(is_singular, jnp.nan, 1)


def _after_a_step(path: Path, x: Array) -> Chain:
    """The exact chain there. A loop compiles it once."""
    chain = jax.jit(lambda x: path.chain(x, exact=True))

    def newton(_: Array, carry: tuple[Array, Chain]) -> tuple[Array, Chain]:
        found = chain(carry[0])
        return found.improved(), found

    return jax.lax.fori_loop(0, 2, newton, (x, zeros(chain.eval_shape(x))))[1]


def _of_move(move: Move, link: Link, cov: Array, shifts: tuple[Array, Array] | None) -> Array:
    """One move's share. The state before has the covariance `cov`, and `link` leads on from it."""
    inverse = solve_lower(move.factor, jnp.eye(len(cov)))
    offset, own = matmul(inverse, move.mean), matmul(inverse, link.factor)
    strain = matmul(inverse, link.gain - move.matrix)
    squares = jnp.sum(offset**2) + jnp.sum(own**2) + jnp.sum(matmul(strain, cov) * strain)
    value = -squares / 2 - half_log_det(move.factor)
    if shifts is None:
        return value
    return value + jnp.sum(offset * matmul(inverse, shifts[1] - matmul(move.matrix, shifts[0])))


def _times_covariance(chain: Chain, force: Array) -> Array:
    """Σ force, for a `(T, D)` force."""

    def retreat(later: Array, row: tuple[Link, Array]) -> PyTree:
        link, whole = row[0], row[1] + later
        return matmul(link.gain.T, whole), matmul(link.factor, matmul(link.factor.T, whole))

    shift = jax.lax.scan(retreat, jnp.zeros_like(force[0]), (chain.links, force), reverse=True)[1]
    return Chain(chain.psi, chain.links._replace(shift=shift)).deviations()


def _before(rows: Array) -> Array:
    return jnp.concatenate([jnp.zeros_like(rows[:1]), rows[:-1]])
