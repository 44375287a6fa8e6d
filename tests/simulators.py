"""Linear Gaussian models with their densities hidden, so that a Kalman filter knows the answers."""

import jax
import jax.numpy as jnp
import numpy as np

import smcjax as smc
from smcjax import dist


class Visible(smc.Model):
    """x[0] = start, then an AR(1) that is seen with unit noise."""

    phi: float = smc.param(0.5, smc.interval(-1, 1))
    sigma: float = smc.param(0.8, smc.positive)
    start: float = smc.param(0.0, fixed=True)

    def initial(self, u):
        return dist.Normal(self.start, 0.5)

    def transition(self, x, u):
        return dist.Normal(self.phi * x, self.sigma)

    def observation(self, x, u):
        return dist.Normal(x, 1.0)


class Hidden:
    def initial(self, *args):
        return dist.Simulator(super().initial(*args).sample)

    def transition(self, *args):
        return dist.Simulator(super().transition(*args).sample)


class Simulated(Hidden, Visible):
    pass


def series(num_steps, seed=0, phi=0.7, sigma=1.0, start=0.0):
    rng, x = np.random.default_rng(seed), np.zeros(num_steps)
    x[0] = start + 0.5 * rng.normal()
    for t in range(1, num_steps):
        x[t] = phi * x[t - 1] + sigma * rng.normal()
    return x + rng.normal(size=num_steps)


def visible(model, cls=Visible):
    return jax.tree.unflatten(jax.tree.structure(cls()), map(jnp.asarray, jax.tree.leaves(model)))
