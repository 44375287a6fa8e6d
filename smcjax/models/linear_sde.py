"""A linear stochastic differential equation, discretised exactly at irregular times."""

from collections.abc import Container
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax import dist
from smcjax.core.constraints import covariance
from smcjax.core.control import on_host
from smcjax.core.linalg import matmul, symmetrize
from smcjax.core.record import param
from smcjax.core.types import Parameter, PyTree, is_concrete, select
from smcjax.gaussian.kalman import Kalman
from smcjax.gaussian.stability import stationary, twice
from smcjax.gaussian.system import Affine
from smcjax.learn.starts import SelfStarting
from smcjax.models.moments import Correlogram, pairs
from smcjax.models.time_steps import time_step, times_of

_TERMS, _MOST_DOUBLINGS = 12, 32
_FAR = 10  # the ratio of scales beyond which the given values are not the only start


class LinearSDE(SelfStarting):
    """dx = (drift_matrix x + drift_offset) dt + dW, where W gains `diffusion_cov` a unit of time.

    y[t] = observation_matrix x + N(0, observation_cov). `inputs` gives the time since the previous
    observation. Without `initial_mean` and `initial_cov` the start is stationary, which needs a
    stable drift. Without `observation_matrix`, the whole state is seen.
    """

    drift_matrix: Parameter
    diffusion_cov: Parameter = param(constraint=covariance)
    observation_cov: Parameter = param(constraint=covariance)
    drift_offset: Parameter = None
    observation_matrix: Parameter = None
    initial_mean: Parameter = None
    initial_cov: Parameter = param(None, covariance)

    def initial(self, u: PyTree) -> dist.MultivariateNormal:
        if self.initial_cov is not None:
            return dist.MultivariateNormal(self.initial_mean, self.initial_cov)
        return dist.MultivariateNormal(*stationary(self._short_move(1 / (8 * self._speed))))

    def transition(self, x: Array, u: PyTree) -> dist.MultivariateNormal:
        """A Taylor series over a short time, doubled. No exponential of -drift can overflow."""
        dt = time_step(self, u)
        doublings = jnp.maximum(jnp.ceil(jnp.log2(jax.lax.stop_gradient(8 * self._speed * dt))), 0)
        short = self._short_move(
            jnp.where(doublings <= _MOST_DOUBLINGS, dt / 2**doublings, jnp.nan)
        )
        move, _ = jax.lax.scan(
            lambda move, k: (select(k < doublings, twice(move), move), None),
            short,
            jnp.arange(_MOST_DOUBLINGS),
        )
        return dist.MultivariateNormal(matmul(move.matrix, x) + move.offset, move.cov)

    def observation(self, x: Array, u: PyTree) -> dist.MultivariateNormal:
        mean = x if self.observation_matrix is None else matmul(self.observation_matrix, x)
        return dist.MultivariateNormal(mean, self.observation_cov)

    def default_method(self) -> Kalman:
        return Kalman()

    def _starting_values(
        self, y: np.ndarray, inputs: PyTree, held: Container[str]
    ) -> list[dict[str, Any]]:
        """The given values and, if those are far off, the same in the data's units and level."""
        given, times = on_host(self, float), times_of(inputs)
        drift, seen = given.drift_matrix, given.observation_matrix
        seen = np.eye(len(drift)) if seen is None else seen
        y = y.reshape(*y.shape[:2], -1)
        is_seen = ~np.isnan(y).all(axis=(0, 1))
        if times is None or y.shape[2] != len(seen):
            return [{}]
        y, seen = y[..., is_seen], seen[is_seen]
        has_offset = given.drift_offset is not None and "drift_offset" not in held
        level = np.nanmean(y, axis=(0, 1))
        z = np.vstack(np.moveaxis(y - has_offset * level, 2, 0))
        times = np.tile(times, (len(level), 1))
        before, after, apart = pairs(z, times)
        interval = apart.mean() if apart.any() else times.max() or 1
        is_constant = np.all(before == after)

        rate, speed = -np.linalg.eigvals(drift).real.max(), 1.0
        if rate > 0 and "drift_matrix" not in held:
            correlogram = Correlogram.of(z, times)
            rates = correlogram.decays()
            shapes = np.exp(-np.outer(rates, correlogram.lags))
            best = correlogram.likeliest(np.vstack([share * shapes for share in (0.3, 0.7, 0.99)]))
            speed = (1e-4 / interval if is_constant else rates[best % len(rates)]) / rate
        noise = np.trace(given.observation_cov) / len(is_seen)
        diffusion = np.mean(np.diag(seen @ given.diffusion_cov @ seen.T))
        expected = 2 * noise + diffusion * speed * interval / (1 + max(rate, 0) * speed * interval)
        scale = 1.0 if is_constant or not expected else np.mean((after - before) ** 2) / expected

        state = np.linalg.lstsq(seen, level)[0]
        values = {
            "drift_matrix": speed * drift,
            "diffusion_cov": given.diffusion_cov * (1 if is_constant else speed * scale),
            "observation_cov": scale * given.observation_cov,
        }
        if given.initial_cov is not None:
            values |= {"initial_mean": state, "initial_cov": scale * given.initial_cov}
        ratios = [speed, 1 / speed, scale**0.5, scale**-0.5]
        if has_offset:
            values["drift_offset"] = -speed * drift @ state
            resting = seen @ np.linalg.lstsq(-drift, given.drift_offset)[0]
            ratios.append(np.abs(resting - level).max() / (np.sqrt(np.nanmean(z**2)) or 1))
        return [values] if is_constant else [values, {}] if max(ratios) > _FAR else [{}]

    @property
    def _speed(self) -> Array:
        return jax.lax.stop_gradient(jnp.linalg.norm(self.drift_matrix))

    def _short_move(self, dt: Array) -> Affine:
        drift, eye = dt * self.drift_matrix, jnp.eye(len(self.drift_matrix))
        offset = 0 * eye[0] if self.drift_offset is None else dt * self.drift_offset

        def horner(tail: Affine, k: Array) -> tuple[Affine, None]:
            return Affine(
                eye + matmul(drift, tail.matrix) / k,
                offset + matmul(drift, tail.offset) / (k + 1),
                dt * self.diffusion_cov + 2 * symmetrize(matmul(drift, tail.cov)) / (k + 1),
            ), None

        return jax.lax.scan(horner, Affine(eye, offset, 0 * eye), jnp.arange(_TERMS, 0.0, -1))[0]

    def _normalize(self) -> None:
        super()._normalize()
        shapes = self.drift_matrix.shape, self.diffusion_cov.shape
        if shapes != 2 * (2 * shapes[0][:1],) or not shapes[0]:
            raise ValueError(
                f"drift_matrix and diffusion_cov have shapes {shapes[0]} and {shapes[1]}. Give "
                f"both the shape (D, D), as in [[-1.0]] for one component."
            )
        if (self.initial_mean is None) != (self.initial_cov is None):
            raise ValueError("Give both initial_mean and initial_cov, or neither.")
        is_stationary = self.initial_cov is None and is_concrete(self.drift_matrix)
        if is_stationary and np.linalg.eigvals(np.asarray(self.drift_matrix)).real.max() >= 0:
            raise ValueError(
                "drift_matrix is not stable, so there is no stationary start. Give "
                "initial_mean and initial_cov, or eigenvalues with negative real parts."
            )
