"""Small models for the particle and fitting tests, with exact answers from dense Gaussians."""

import jax.numpy as jnp
import numpy as np
from scipy import stats

import smcjax as smc
from smcjax import dist


class NoisyAR(smc.Model):
    phi: float = 0.9
    sigma: float = smc.param(1.0, smc.positive)
    noise: float = smc.param(1.0, smc.positive)
    start: float = smc.param(1.0, smc.positive, fixed=True)

    def initial(self, u):
        return dist.Normal(0.0, self.start)

    def transition(self, x, u):
        return dist.Normal(self.phi * x, self.sigma)

    def observation(self, x, u):
        return dist.Normal(x, self.noise)


def dense(model, y):
    """The log-likelihood of a `NoisyAR`, and the posterior mean and covariance of its path."""
    phi, sigma, noise, start = (
        float(getattr(model, n)) for n in ("phi", "sigma", "noise", "start")
    )
    y, size = np.asarray(y, float), len(y)
    mixing = np.linalg.inv(np.eye(size) - phi * np.eye(size, k=-1)) * [start, *[sigma] * (size - 1)]
    prior, seen = mixing @ mixing.T, ~np.isnan(y)
    spread = prior[np.ix_(seen, seen)] + noise**2 * np.eye(seen.sum())
    gain = np.linalg.solve(spread, prior[seen]).T
    log_likelihood = stats.multivariate_normal.logpdf(y[seen], cov=spread) if seen.any() else 0.0
    return log_likelihood, gain @ y[seen], prior - gain @ prior[seen]


def noisy_ar_series(num_steps, seed=0, phi=0.9, sigma=1.0, noise=1.0):
    random = np.random.default_rng(seed)
    x = random.normal(size=num_steps)
    for t in range(1, num_steps):
        x[t] = phi * x[t - 1] + sigma * x[t]
    return x + noise * random.normal(size=num_steps)


class Jumps(smc.Model):
    """A decaying level that jumps: a state with a discrete and a continuous part."""

    chance: float = smc.param(0.3, smc.interval(0, 1))
    size: float = 2.0
    noise: float = smc.param(0.5, smc.positive)

    def initial(self, u):
        return self.transition({"level": 0.0}, u)

    def transition(self, x, u):
        return dist.Joint(
            n=dist.Bernoulli(probs=self.chance),
            level=lambda n: dist.Normal(0.7 * x["level"] + self.size * n, 0.4),
        )

    def observation(self, x, u):
        return dist.Normal(x["level"], self.noise)


def enumerated(model, y):
    """The log-likelihood of `Jumps`, and each step's chance of a jump, over all patterns."""
    chance, size, noise, steps = float(model.chance), float(model.size), float(model.noise), len(y)
    patterns = (np.arange(2**steps)[:, None] >> np.arange(steps)) & 1
    echo = np.linalg.inv(np.eye(steps) - 0.7 * np.eye(steps, k=-1))
    cov = 0.16 * echo @ echo.T + noise**2 * np.eye(steps)
    weights = stats.multivariate_normal.pdf(y - size * patterns @ echo.T, cov=cov)
    weights *= np.prod(np.where(patterns, chance, 1 - chance), axis=1)
    return np.log(weights.sum()), weights @ patterns / weights.sum()


class Drifting(smc.Model):
    """A position that follows its velocity exactly, so the transition has no density."""

    pull: float = smc.param(1.0, fixed=True)
    sigma: float = smc.param(0.5, smc.positive)

    def initial(self, u):
        return dist.Joint(position=dist.Normal(), velocity=dist.Normal())

    def transition(self, x, u):
        return dist.Joint(
            position=dist.Delta(x["position"] + self.pull * x["velocity"]),
            velocity=dist.Normal(0.8 * x["velocity"], self.sigma),
        )

    def observation(self, x, u):
        return dist.Normal(x["position"], 1.0)


class Bounded(smc.Model):
    width: float = smc.param(1.0, smc.positive)
    sigma: float = smc.param(1.0, smc.positive)

    def initial(self, u):
        return dist.Normal()

    def transition(self, x, u):
        return dist.Normal(x, self.sigma)

    def observation(self, x, u):
        return dist.Uniform(x - self.width, x + self.width)


def assert_mean(draws, expected, slack=0.0):
    """The mean along the first axis is within four of its standard errors."""
    draws = np.asarray(jnp.asarray(draws), float)
    error = draws.std(axis=0, ddof=1) / np.sqrt(len(draws))
    np.testing.assert_array_less(np.abs(draws.mean(axis=0) - expected), 4 * error + slack + 1e-12)


class SolvedAR(NoisyAR):
    """The same model, with its M-step in closed form."""

    def transition_statistics(self, previous, x, u):
        return jnp.array([1.0, previous**2, previous * x, x**2])

    def observation_statistics(self, x, y, u):
        return jnp.array([1.0, (y - x) ** 2])

    def m_step(self, statistics, fixed):
        (moves, before, cross, after), (seen, squares) = (
            statistics.transition,
            statistics.observation,
        )
        phi = jnp.where(fixed["phi"], self.phi, cross / before)
        variance = (after - 2 * phi * cross + phi**2 * before) / moves
        return {"phi": phi, "sigma": jnp.sqrt(variance), "noise": jnp.sqrt(squares / seen)}
