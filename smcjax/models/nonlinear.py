"""Models with Gaussian noise around nonlinear dynamics."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from smcjax import dist
from smcjax.core.checks import check_count
from smcjax.core.constraints import positive
from smcjax.core.model import Model
from smcjax.core.record import param, static
from smcjax.core.types import Parameter, PyTree
from smcjax.models.time_steps import time_step


class _KnownStart(Model):
    initial_mean: Parameter = param(0.0, fixed=True)
    initial_std: Parameter = param(1.0, positive, fixed=True)

    def initial(self, u: PyTree) -> dist.Normal:
        return dist.Normal(self.initial_mean, self.initial_std)


class ThetaLogistic(_KnownStart):
    """Population growth, with x the log-abundance:

    x[t] = x[t - 1] + tau0 - tau1 exp(tau2 x[t - 1]) + sigma_x ε,    y[t] = x[t] + sigma_y η
    """

    tau0: Parameter = 0.15
    tau1: Parameter = 0.12
    tau2: Parameter = 0.1
    sigma_x: Parameter = param(0.47, positive)
    sigma_y: Parameter = param(0.39, positive)

    def transition(self, x: Array, u: PyTree) -> dist.Normal:
        return dist.Normal(x + self.tau0 - self.tau1 * jnp.exp(self.tau2 * x), self.sigma_x)

    def observation(self, x: Array, u: PyTree) -> dist.Normal:
        return dist.Normal(x, self.sigma_y)


class NonlinearGrowth(_KnownStart):
    """A benchmark whose posterior has two modes, since y does not show the sign of x:

    x[t] = a x + b x / (1 + x²) + c cos(1.2 u[t]) + sigma_x ε,    y[t] = x[t]² / 20 + sigma_y η

    Here x is x[t - 1], and `inputs` holds the times, such as `np.arange(T)`.
    """

    initial_std: Parameter = param(5**0.5, positive, fixed=True)
    a: Parameter = 0.5
    b: Parameter = 25.0
    c: Parameter = 8.0
    sigma_x: Parameter = param(10**0.5, positive)
    sigma_y: Parameter = param(1.0, positive)

    def transition(self, x: Array, u: Array) -> dist.Normal:
        forcing = self.c * jnp.cos(1.2 * u)
        return dist.Normal(self.a * x + self.b * x / (1 + x**2) + forcing, self.sigma_x)

    def observation(self, x: Array, u: PyTree) -> dist.Normal:
        return dist.Normal(x**2 / 20, self.sigma_y)


class RangeLocalization(_KnownStart):
    """A wheeled robot that measures its distance to known landmarks.

    The state is (east, north, heading), with the heading in radians and never wrapped. A row of
    `inputs` is the turn and then the distance driven since the previous observation. An
    observation has a range for each landmark, with NaN for those out of sight.

    Attributes:
        landmarks: `(L, 2)`.
    """

    initial_mean: Parameter = param([0.0, 0.0, 0.0], fixed=True)
    landmarks: Parameter = param(fixed=True)
    position_std: Parameter = param(0.1, positive)
    heading_std: Parameter = param(0.05, positive)
    range_std: Parameter = param(0.5, positive)

    def transition(self, x: Array, u: Array) -> dist.Normal:
        if jnp.shape(u) != (2,):
            raise ValueError("RangeLocalization needs inputs of shape (T, 2): turn and distance.")
        heading = x[2] + u[0]
        move = jnp.stack([u[1] * jnp.cos(heading), u[1] * jnp.sin(heading), u[0]])
        return dist.Normal(
            x + move, jnp.stack([self.position_std, self.position_std, self.heading_std])
        )

    def observation(self, x: Array, u: PyTree) -> dist.Normal:
        return dist.Normal(jnp.linalg.norm(self.landmarks - x[:2], axis=1), self.range_std)

    def _normalize(self) -> None:
        super()._normalize()
        if self.landmarks.shape[1:] != (2,) or self.initial_mean.shape != (3,):
            raise ValueError(
                f"landmarks has shape {self.landmarks.shape} and initial_mean has shape "
                f"{self.initial_mean.shape}. Give shapes (L, 2) and (3,)."
            )


class NonlinearSDE(_KnownStart):
    """dx = drift(x, parameters) dt + diffusion(x, parameters) dW, seen through Gaussian noise.

    `inputs` gives the time since the previous observation, which is crossed in `num_substeps`
    Euler-Maruyama steps. With more than one, the state is a dict of the value `x` and of the
    standard normal `noise` of all the steps but the last, so that the transition has a density.

    Attributes:
        drift, diffusion: functions that return arrays shaped like x. Each component has its own W.
        parameters: any pytree. To keep a scale positive, hold its logarithm.
    """

    drift: Callable[[Array, Any], Array] = static()
    diffusion: Callable[[Array, Any], Array] = static()
    parameters: Parameter = None
    obs_std: Parameter = param(1.0, positive)
    num_substeps: int = static(1)

    def initial(self, u: PyTree) -> Any:
        start = super().initial(u)
        return start if self.num_substeps == 1 else dist.Joint(noise=self._noise(), x=start)

    def transition(self, x: PyTree, u: PyTree) -> Any:
        dt = time_step(self, u) / self.num_substeps

        def euler(x: Array) -> dist.Normal:
            scale = jnp.abs(self.diffusion(x, self.parameters)) * jnp.sqrt(dt)
            return dist.Normal(x + self.drift(x, self.parameters) * dt, scale)

        def last(noise: Array) -> dist.Normal:
            def advance(x: Array, z: Array) -> tuple[Array, None]:
                return euler(x).loc + euler(x).scale * z, None

            return euler(jax.lax.scan(advance, x["x"], noise, unroll=8)[0])

        return euler(x) if self.num_substeps == 1 else dist.Joint(noise=self._noise(), x=last)

    def observation(self, x: PyTree, u: PyTree) -> dist.Normal:
        return dist.Normal(x if self.num_substeps == 1 else x["x"], self.obs_std)

    def _noise(self) -> dist.Normal:
        shape = jnp.broadcast_shapes(self.initial_mean.shape, self.initial_std.shape)
        return dist.Normal(jnp.zeros((check_count("num_substeps", self.num_substeps) - 1, *shape)))
