"""The covariance form: the plain Kalman filter, and the Rauch-Tung-Striebel smoother.

The smoother's usual gain inverts the predicted covariance, which is singular or nearly so when
the noise is. This one carries instead the slope r and curvature N of the log-likelihood of the
later observations, as a function of the next predicted mean (Bryson and Frazier; de Jong):

    r[t - 1] = Bᵀ e + Lᵀ r[t],    N[t - 1] = Bᵀ B + Lᵀ N[t] L,    L = F (I - Wᵀ B)

Here e is the white innovation, B the whitened observation matrix, and W = B P its `loading`.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from smcjax.core.linalg import matmul, symmetrize
from smcjax.gaussian import settling
from smcjax.gaussian.system import Affine, Pass, System, history
from smcjax.gaussian.update import (
    Conditioned,
    Weights,
    condition,
    correct,
    predict,
    predict_cov,
    weigh,
)

Moments = tuple[Array, Array]


class Hindsight(NamedTuple):
    """One step of the backward recursion: B and L."""

    seen: Array
    carry: Array

    @staticmethod
    def of(transition: Affine, observation: Affine, weights: Weights) -> "Hindsight":
        seen = matmul(weights.whitener, observation.matrix)
        gain = matmul(transition.matrix, weights.loading.T)
        return Hindsight(seen, transition.matrix - matmul(gain, seen))

    def slope(self, later: Array, white: Array) -> Array:
        return matmul(self.seen.T, white) + matmul(self.carry.T, later)

    def curvature(self, later: Array) -> Array:
        return matmul(self.seen.T, self.seen) + matmul(self.carry.T, matmul(later, self.carry))


class Revision(NamedTuple):
    """The smoothed covariances of one step, and Cov(x[t], x[t + 1]) given the data up to it."""

    cov: Array
    lag_one_cov: Array
    cross: Array

    @staticmethod
    def of(transition: Affine, filtered_cov: Array, curvature: Array) -> "Revision":
        cross = matmul(filtered_cov, transition.matrix.T)
        pull = matmul(cross, curvature)
        cov = symmetrize(filtered_cov - matmul(pull, cross.T))
        return Revision(cov, matmul(cov, transition.matrix.T) - matmul(pull, transition.cov), cross)

    def moments(self, filtered_mean: Array, slope: Array) -> tuple[Array, Array, Array]:
        return filtered_mean + matmul(self.cross, slope), self.cov, self.lag_one_cov


def filter(system: System, may_settle: bool = True) -> Pass:
    steps, _ = forward(system, may_settle)
    return Pass(steps.mean, steps.cov, steps.innovation)


def smooth(system: System) -> Pass:
    def of_spread(curvature: Array, move: Affine, seen: Affine, y: Array, new: Conditioned) -> Any:
        back = Hindsight.of(move, seen, new.weights)
        return back.curvature(curvature), (back, Revision.of(move, new.cov, curvature))

    def of_mean(slope: Array, workings: tuple[Hindsight, Revision], *step: Any) -> Any:
        (back, revision), new = workings, step[-1]
        return back.slope(slope, new.innovation.white), revision.moments(new.mean, slope)

    steps, reused = forward(system)
    nothing = jnp.zeros_like(system.initial_mean), jnp.zeros_like(system.initial_cov)
    repeats = None if reused is None else jnp.roll(reused, -1)
    (mean, cov, lag_one_cov), _ = settling.scan(
        system, of_spread, of_mean, nothing, repeats, steps, reverse=True
    )
    return Pass(mean, cov, steps.innovation, lag_one_cov)


def reconstruct(system: System, mean: Array, cov: Array) -> Conditioned:
    """The workings of every update at once, from filtered moments that were found another way."""

    def step(_: Affine, observation: Affine, y: Array, prior: Moments) -> Conditioned:
        return condition(*prior, *observation, y, history(observation, system.initial_cov))

    steps = system.map(step, priors(system, mean, cov))
    return steps._replace(mean=mean, weights=steps.weights._replace(cov=cov))


def priors(system: System, mean: Array, cov: Array) -> Moments:
    """The moments of each state given the earlier observations, from the filtered ones."""
    mean, cov = system.map(lambda move, _, y, *now: predict(*now, *move), mean, cov)
    return shift(system.initial_mean, mean), shift(system.initial_cov, cov)


def shift(first: Array, rows: Array) -> Array:
    """The rows, one step later."""
    return jnp.concatenate([first[None], rows[:-1]])


def forward(system: System, may_settle: bool = True) -> tuple[Conditioned, Array | None]:
    def of_spread(cov: Array, move: Affine, seen: Affine, y: Array) -> tuple[Array, Weights]:
        past = history(seen, system.initial_cov)
        weights = weigh(cov, seen.matrix, seen.cov, ~jnp.isnan(y), past)
        return predict_cov(weights.cov, move.matrix, move.cov), weights

    def of_mean(mean: Array, weights: Weights, move: Affine, seen: Affine, y: Array) -> Any:
        new = correct(mean, weights, seen.matrix, seen.offset, y)
        return matmul(move.matrix, new.mean) + move.offset, new

    first = system.initial_mean, system.initial_cov
    repeats = settling.repeated_gaps(system) if may_settle else None
    return settling.scan(system, of_spread, of_mean, first, repeats)
