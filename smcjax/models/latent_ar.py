"""Observations driven by a stationary latent AR(1):

x[0] ~ N(mu, sigma² / (1 - phi²)),    x[t] = mu + phi (x[t - 1] - mu) + sigma ε[t]
"""

import jax.numpy as jnp
from jax import Array

from smcjax import dist
from smcjax.core.constraints import interval, positive
from smcjax.core.model import Model
from smcjax.core.record import param
from smcjax.core.types import Parameter, PyTree
from smcjax.models.regressors import regression


class _LatentAR(Model):
    mu: Parameter = 0.0
    phi: Parameter = param(0.5, interval(-1, 1))
    sigma: Parameter = param(1.0, positive)

    def initial(self, u: PyTree) -> dist.Normal:
        return dist.Normal(self.mu, self.sigma / jnp.sqrt(1 - self.phi**2))

    def transition(self, x: Array, u: PyTree) -> dist.Normal:
        return dist.Normal(self.mu + self.phi * (x - self.mu), self.sigma)


class StochasticVolatility(_LatentAR):
    """Returns whose log-variance is a latent AR(1): y[t] ~ N(0, exp x[t])."""

    def observation(self, x: Array, u: PyTree) -> dist.Normal:
        return dist.Normal(0.0, jnp.exp(x / 2))


class PoissonAR(_LatentAR):
    """Counts whose log-rate is a latent AR(1): y[t] ~ Poisson(exp(x[t] + coefficients · u[t])).

    For regressors, pass them as `inputs` and give a starting coefficient for each. `mu` is the
    intercept, so they need no constant column.
    """

    coefficients: Parameter = None

    def observation(self, x: Array, u: Array | None) -> dist.Poisson:
        return dist.Poisson(jnp.exp(x + regression(self, self.coefficients, u)))
