"""Linear models of a level, a trend, a season or a moving target, from a diffuse start."""

from collections.abc import Container
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax import dist
from smcjax.core.checks import check_count
from smcjax.core.constraints import covariance as variance
from smcjax.core.constraints import nonnegative
from smcjax.core.record import param, static
from smcjax.core.types import Parameter, PyTree
from smcjax.gaussian.kalman import Kalman
from smcjax.learn.starts import SelfStarting
from smcjax.models.moments import pairs
from smcjax.models.time_steps import time_step, times_of

_POWERS = {"obs_var": 0, "slope_var": 3, "acceleration_var": 3}  # of time; for the others, 1


class _Noisy(dist.Normal):
    """A normal that keeps its variance, whose gradient a square root would lose at 0."""

    variance: Parameter

    def _gaussian(self) -> tuple[Array, Array]:
        loc, variance = self._broadcast(self.loc, self.variance)
        return loc, jnp.diag(variance.ravel())


def _noisy(mean: Array, variance: Array, where: Any = True) -> dist.Normal:
    return _Noisy(mean, jnp.sqrt(variance) * where, variance=variance * where)


class _Structural(SelfStarting):
    obs_var: Parameter = param(1.0, variance)

    def default_method(self) -> Kalman:
        return Kalman()

    def _starting_values(
        self, y: np.ndarray, inputs: PyTree, held: Container[str]
    ) -> list[dict[str, Any]]:
        """A noisy and a smooth model at the scale of each channel's changes, and this one."""
        times = times_of(inputs) if isinstance(self, ConstantVelocity) else None
        channels = y.reshape(*y.shape[:2], -1).transpose(2, 0, 1)
        found = [pairs(channel, times) for channel in channels]
        before, after, apart = np.hstack(found)
        if np.all(before == after):
            return [{}]
        pooled, interval = np.mean((after - before) ** 2), np.mean(apart) or 1
        own = [np.mean((b - a) ** 2) if np.any(a != b) else pooled for a, b, _ in found]
        names = [n for n in self._dynamic if n.endswith("_var") and n != "initial_var"]
        sizes = {n: getattr(self, n).size for n in names if getattr(self, n) is not None}

        def scaled(share: float) -> dict[str, Any]:
            return {
                name: (np.array(own) if size == len(own) else np.full(size, pooled))
                * (1 if name == "obs_var" else share)
                / (3 * interval ** _POWERS.get(name, 1))
                for name, size in sizes.items()
            }

        return [scaled(1.0), scaled(0.01), {}]


class LocalLevel(_Structural):
    """A random walk seen through noise. The start is diffuse, unless given an `initial_var`."""

    level_var: Parameter = param(1.0, variance)
    initial_mean: Parameter = param(0.0, fixed=True)
    initial_var: Parameter = param(None, nonnegative, fixed=True)

    def initial(self, u: PyTree) -> Any:
        if self.initial_var is None:
            return dist.Diffuse(self.initial_mean)
        return _noisy(self.initial_mean, self.initial_var)

    def transition(self, x: Array, u: PyTree) -> dist.Normal:
        return _noisy(x, self.level_var)

    def observation(self, x: Array, u: PyTree) -> dist.Normal:
        return _noisy(x, self.obs_var)


class LocalLinearTrend(_Structural):
    """A level whose slope is a random walk and, given a `period`, a season that sums to noise.

    The state is a dict of `level`, `slope` and `season`: the last period - 1 effects, newest first.
    """

    level_var: Parameter = param(1.0, variance)
    slope_var: Parameter = param(0.01, variance)
    season_var: Parameter = param(None, variance)
    period: int | None = static(None)

    def initial(self, u: PyTree) -> dist.Joint:
        season = {"season": dist.Diffuse(jnp.zeros(self.period - 1))} if self.period else {}
        return dist.Joint(level=dist.Diffuse(), slope=dist.Diffuse(), **season)

    def transition(self, x: dict[str, Array], u: PyTree) -> dist.Joint:
        parts: dict[str, Any] = {
            "level": _noisy(x["level"] + x["slope"], self.level_var),
            "slope": _noisy(x["slope"], self.slope_var),
        }
        if self.period:
            mean = jnp.append(-x["season"].sum(), x["season"][:-1])
            parts["season"] = _noisy(mean, self.season_var, np.arange(len(mean)) == 0)
        return dist.Joint(**parts)

    def observation(self, x: dict[str, Array], u: PyTree) -> dist.Normal:
        return _noisy(x["level"] + (x["season"][0] if self.period else 0), self.obs_var)

    def _normalize(self) -> None:
        if self.period is not None:
            check_count("period", self.period, least=2)
            vars(self)["season_var"] = 0.01 if self.season_var is None else self.season_var
        elif self.season_var is not None:
            raise ValueError("season_var needs a season. Pass period=12, for example.")
        super()._normalize()


class ConstantVelocity(_Structural):
    """A target whose acceleration is white noise, and whose position is seen through noise.

    The state is the position and then the velocity, in `num_axes` each. `inputs` may give the time
    since the previous observation, which is otherwise 1. The start is diffuse.

    Attributes:
        acceleration_var: the variance that the velocity gains in a unit of time.
    """

    acceleration_var: Parameter = param(1.0, variance)
    num_axes: int = static(2)

    def initial(self, u: PyTree) -> dist.Diffuse:
        return dist.Diffuse(jnp.zeros(2 * check_count("num_axes", self.num_axes)))

    def transition(self, x: Array, u: PyTree) -> dist.MultivariateNormal:
        dt, (position, velocity) = 1.0 if u is None else time_step(self, u), jnp.split(x, 2)
        spread = jnp.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])
        cov = jnp.kron(spread, jnp.diag(jnp.broadcast_to(self.acceleration_var, position.shape)))
        return dist.MultivariateNormal(jnp.concatenate([position + dt * velocity, velocity]), cov)

    def observation(self, x: Array, u: PyTree) -> dist.Normal:
        return _noisy(x[: self.num_axes], self.obs_var)
