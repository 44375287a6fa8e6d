"""Models whose states have noise-free parts, each in every spelling, with their dense Gaussians."""

import jax.numpy as jnp
import numpy as np

import smcjax as smc
from smcjax import dist

SPELLINGS = "delta", "zero scale", "singular"


def move(spelling, mean, scale):
    """A state whose first component alone has noise."""
    if spelling == "delta":
        return dist.Joint(first=dist.Normal(mean[0], scale), rest=dist.Delta(mean[1:]))
    scales = jnp.zeros(len(mean)).at[0].set(scale)
    if spelling == "zero scale":
        return dist.Normal(mean, scales)
    return dist.MultivariateNormal(mean, jnp.diag(scales**2))


def vector(x):
    """A state of any spelling as one array, with any leading axes."""
    return jnp.concatenate([x["first"][..., None], x["rest"]], -1) if isinstance(x, dict) else x


class Seasonal(smc.Model):
    """A random-walk level, a fixed seasonal and a regression effect, under counts."""

    law: float = 0.0
    level_sd: float = smc.param(0.1, smc.positive)
    spelling: str = smc.static("delta")
    period: int = smc.static(12)
    diffuse: bool = smc.static(False)
    noise: float | None = smc.static(None)

    def initial(self, u):
        mean, start = 2 * np.eye(self.period)[0], dist.Diffuse if self.diffuse else dist.Normal
        if self.spelling == "delta":
            return dist.Joint(first=start(mean[0]), rest=start(mean[1:]))
        return start(mean)

    def transition(self, x, u):
        x = vector(x)
        mean = jnp.concatenate([x[:1], -x[1:].sum(keepdims=True), x[1:-1]])
        return move(self.spelling, mean, self.level_sd)

    def observation(self, x, u):
        signal = vector(x)[:2].sum() + self.law * u
        return dist.Normal(signal, self.noise) if self.noise else dist.Poisson(jnp.exp(signal))


class Cycle(smc.Model):
    """A stationary AR(2) in companion form, under counts."""

    mu: float = 6.0
    a: float = 1.0
    b: float = -0.5
    sd: float = smc.param(1.0, smc.positive)
    spelling: str = smc.static("delta")

    def initial(self, u):
        rho = self.a / (1 - self.b)
        variance = self.sd**2 / ((1 - self.b**2) * (1 - rho**2))
        if self.spelling != "delta":
            return dist.MultivariateNormal(jnp.zeros(2), variance * jnp.array([[1, rho], [rho, 1]]))
        return dist.Joint(
            first=dist.Normal(0.0, jnp.sqrt(variance)),
            rest=lambda first: dist.Normal(rho * first[None], jnp.sqrt(variance * (1 - rho**2))),
        )

    def transition(self, x, u):
        x = vector(x)
        return move(self.spelling, jnp.stack([self.a * x[0] + self.b * x[1], x[0]]), self.sd)

    def observation(self, x, u):
        return dist.Poisson(jnp.exp(self.mu + vector(x)[0]))
