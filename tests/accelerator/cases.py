"""A model for each engine, each with a plain matrix product of its own where it can have one."""

import jax
import jax.numpy as jnp
import numpy as np

import smcjax as smc
from smcjax import dist
from smcjax.calcium import Calcium
from tests.examples import Drifting, Jumps, NoisyAR


class Rotating(smc.Model):
    matrix: list = smc.param([[0.5, 0.1], [0.0, 0.5]])

    def initial(self, u):
        return dist.Normal(np.zeros(2), 1.0)

    def transition(self, x, u):
        return dist.Normal(self.matrix @ x, 1.0)

    def observation(self, x, u):
        return dist.Normal(x @ jnp.array([1.0, 0.5]), 1.0)


class Bent(Rotating):
    def observation(self, x, u):
        return dist.Normal(jnp.tanh(self.matrix[0] @ x) + x[0], 1.0)


class HeavyTailed(Rotating):
    def transition(self, x, u):
        return dist.StudentT(5.0, self.matrix @ x, 1.0)


class Linear(NoisyAR):
    def default_method(self):
        return smc.Kalman()


class Counting(NoisyAR):
    """Its moves draw Poisson, binomial and gamma numbers."""

    def transition(self, x, u):
        def move(key):
            born = dist.Poisson(2.0).sample(key) - dist.Binomial(4, probs=0.5).sample(key)
            return self.phi * x + born * dist.gamma_noise(key, self.sigma, 1.0)

        return dist.Simulator(move)


class LogExponential:
    """A distribution from outside, whose slope is NaN at the 0 that stands in for a gap."""

    def __init__(self, scale):
        self.scale = scale

    def sample(self, key):
        return jnp.log(self.scale * jax.random.exponential(key))

    def log_prob(self, y):
        return y - jnp.log(self.scale) - jnp.exp(y) / self.scale + 0 * jnp.log(self.scale * y**2)


class Foreign(NoisyAR):
    def observation(self, x, u):
        return LogExponential(self.noise * jnp.exp(x))


def hmm(**changes):
    emissions = dist.Normal([-1.0, 1.0], 1.0)
    given = {"initial_probs": [0.5, 0.5], "transition_probs": np.eye(2) * 0.6 + 0.2}
    return smc.HMM(**(given | {"emissions": emissions} | changes))


def switching():
    return smc.models.SwitchingLinearGaussian(
        transition_probs=np.eye(2) * 0.6 + 0.2,
        initial_mean=[0.0],
        initial_cov=[[1.0]],
        transition_matrix=[[[0.9]], [[0.1]]],
        transition_cov=[[1.0]],
        observation_matrix=[[1.0]],
        observation_cov=[[1.0]],
    )


def plain(**options):
    return smc.Particles(64, proposal="bootstrap", **options)


ENGINES = {
    "covariance": (Rotating, smc.Kalman()),
    "diffuse": (smc.models.LocalLevel, smc.Kalman()),
    "square-root": (Rotating, smc.Kalman("square-root")),
    "information": (Rotating, smc.Kalman("information")),
    "extended": (Bent, smc.ExtendedKalman()),
    "unscented": (Bent, smc.UnscentedKalman()),
    "laplace": (Bent, smc.LaplaceApproximation()),
    "forward-backward": (hmm, None),
    "grid": (NoisyAR, smc.Grid(-9, 9, 64)),
    "bootstrap": (Rotating, plain()),
    "twisted": (Bent, smc.Particles(64)),
    "optimal": (Jumps, smc.Particles(64)),
    "student": (HeavyTailed, plain()),
    "auxiliary": (Rotating, plain(auxiliary=True, resampling="residual")),
    "marginal": (Rotating, plain(marginal=True, resampling="multinomial")),
    "disturbances": (Drifting, smc.Particles(64)),
    "rao-blackwell": (switching, smc.Particles(64)),
    "mixture-kalman": (lambda: Calcium(step=0.1), None),
    "simulated": (Counting, smc.Particles(64)),
}
