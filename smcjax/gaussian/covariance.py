"""The covariance form: the plain Kalman filter, and the Rauch-Tung-Striebel smoother.

The smoother's usual gain inverts the predicted covariance, which is singular or nearly so when
the noise is. This one carries instead the slope r and curvature N of the log-likelihood of the
later observations, as a function of the next predicted mean (Bryson and Frazier; de Jong):

    r[t - 1] = Bᵀ e + Lᵀ r[t],    N[t - 1] = Bᵀ B + Lᵀ N[t] L,    L = F (I - Wᵀ B)

Here e is the white innovation, B the whitened observation matrix, and W = B P its `loading`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from smcjax.core.linalg import matmul, symmetrize
from smcjax.gaussian.system import Affine, Pass, System, history
from smcjax.gaussian.update import Conditioned, condition, predict

Moments = tuple[Array, Array]


class Hindsight(NamedTuple):
    """The map (r, N) ↦ (slope + carryᵀ r, curvature + carryᵀ N carry)."""

    carry: Array
    slope: Array
    curvature: Array

    @staticmethod
    def of(transition: Affine, observation: Affine, new: Conditioned) -> "Hindsight":
        seen = matmul(new.whitener, observation.matrix)
        carry = transition.matrix - matmul(matmul(transition.matrix, new.loading.T), seen)
        return Hindsight(carry, matmul(seen.T, new.innovation.white), matmul(seen.T, seen))

    def __call__(self, slope: Array, curvature: Array) -> Moments:
        carried = matmul(self.carry.T, matmul(curvature, self.carry))
        return self.slope + matmul(self.carry.T, slope), self.curvature + carried


def filter(system: System) -> Pass:
    steps = _forward(system)
    return Pass(steps.mean, steps.cov, steps.innovation)


def smooth(system: System) -> Pass:
    def step(
        later: Moments, transition: Affine, observation: Affine, y: Array, new: Conditioned
    ) -> tuple[Moments, tuple[Array, Array, Array]]:
        earlier = Hindsight.of(transition, observation, new)(*later)
        return earlier, revise(transition, new, *later)

    steps = _forward(system)
    nothing = jnp.zeros_like(system.initial_mean), jnp.zeros_like(system.initial_cov)
    mean, cov, lag_one_cov = system.scan(step, nothing, steps, reverse=True)
    return Pass(mean, cov, steps.innovation, lag_one_cov)


def revise(
    transition: Affine, filtered: Conditioned, slope: Array, curvature: Array
) -> tuple[Array, Array, Array]:
    """The smoothed mean, covariance and lag-one covariance of one step."""
    cross = matmul(filtered.cov, transition.matrix.T)
    pull = matmul(cross, curvature)
    cov = symmetrize(filtered.cov - matmul(pull, cross.T))
    lag_one_cov = matmul(cov, transition.matrix.T) - matmul(pull, transition.cov)
    return filtered.mean + matmul(cross, slope), cov, lag_one_cov


def reconstruct(system: System, mean: Array, cov: Array) -> Conditioned:
    """The workings of every update at once, from filtered moments that were found another way."""

    def step(_: Affine, observation: Affine, y: Array, prior: Moments) -> Conditioned:
        return condition(*prior, *observation, y, history(observation, system.initial_cov))

    return system.map(step, priors(system, mean, cov))._replace(mean=mean, cov=cov)


def priors(system: System, mean: Array, cov: Array) -> Moments:
    """The moments of each state given the earlier observations, from the filtered ones."""
    mean, cov = system.map(lambda move, _, y, *now: predict(*now, *move), mean, cov)
    return shift(system.initial_mean, mean), shift(system.initial_cov, cov)


def shift(first: Array, rows: Array) -> Array:
    """The rows, one step later."""
    return jnp.concatenate([first[None], rows[:-1]])


def _forward(system: System) -> Conditioned:
    def step(
        prior: Moments, transition: Affine, observation: Affine, y: Array
    ) -> tuple[Moments, Conditioned]:
        new = condition(*prior, *observation, y, history(observation, system.initial_cov))
        return predict(new.mean, new.cov, *transition), new

    return system.scan(step, (system.initial_mean, system.initial_cov))
