"""Posteriors on a fine grid, from likelihoods that share no code with the library."""

import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from scipy import special

import smcjax as smc


def on_grid(log_density, axes):
    """The means, standard deviations and log integral, by the midpoint rule on the cells' edges."""
    middles = np.meshgrid(*((a[1:] + a[:-1]) / 2 for a in axes), indexing="ij")
    widths = np.prod(np.meshgrid(*map(np.diff, axes), indexing="ij"), axis=0)
    points = np.reshape(middles, (len(axes), -1))
    logs = log_density(*points) + np.log(widths.ravel())
    mean = points @ special.softmax(logs)
    return mean, np.sqrt((points.T - mean).T ** 2 @ special.softmax(logs)), special.logsumexp(logs)


def errors(draws, names, exact):
    """In the means, in posterior standard deviations; in those, as shares; in the log evidence."""
    (mean, std, evidence), values = exact, np.array([getattr(draws.model, a) for a in names], float)
    found = abs(values.mean(axis=1) - mean) / std, abs(values.std(axis=1) / std - 1)
    return found[0].max(), found[1].max(), abs(draws.log_evidence - evidence)


def level_prior(model):
    return stats.expon.logpdf(model.obs_var, scale=2.0) + stats.expon.logpdf(model.level_var)


def level_series(level_var, length, seed=0):
    steps, noise = np.random.default_rng(seed).normal(size=(2, length))
    return np.cumsum(steps) * level_var**0.5 + noise


def level_exact(y):
    """The differences are a moving average, whose covariance has known eigenvectors."""
    k = np.arange(1, len(y))
    z = np.sqrt(2 / len(y)) * np.sin(np.outer(k, k) * np.pi / len(y)) @ np.diff(y)

    def log_density(obs_var, level_var):
        spectrum = level_var[:, None] + obs_var[:, None] * (2 - 2 * np.cos(k * np.pi / len(y)))
        total = -np.sum(np.log(spectrum) + z**2 / spectrum, axis=1) - len(y) * np.log(2 * np.pi)
        return total / 2 - obs_var / 2 - np.log(2) - level_var

    return on_grid(log_density, 2 * [np.geomspace(1e-7, 40, 400)])


def count_prior(model):
    """Uniform in phi, and half-normal in sigma."""
    return jnp.log(0.5) + jnp.log(2.0) + stats.norm.logpdf(model.sigma, scale=0.5)


class Counts(smc.Model):
    phi: float = smc.param(0.5, smc.interval(-1, 1))
    sigma: float = smc.param(0.3, smc.positive)

    def initial(self, u):
        return smc.dist.Normal(0.0, 0.5)

    def transition(self, x, u):
        return smc.dist.Normal(self.phi * x, self.sigma)

    def observation(self, x, u):
        return smc.dist.Poisson(3 * jnp.exp(x))


def count_series(phi, sigma, length, seed=0):
    random, x = np.random.default_rng(seed), np.zeros(length)
    x[0] = random.normal(0, 0.5)
    for t in range(1, length):
        x[t] = random.normal(phi * x[t - 1], sigma)
    return random.poisson(3 * np.exp(x))


def count_exact(y, cells=40):
    """The state moves on 300 cells, and each move is normalised, so that a small sigma is safe."""
    x = np.linspace(-4.5, 3.5, 300)
    seen = np.exp(np.outer(y, x + np.log(3)) - 3 * np.exp(x) - special.gammaln(y + 1)[:, None])

    def log_likelihood(phi, sigma):
        moves = special.softmax(-(((x - phi * x[:, None]) / sigma) ** 2) / 2, axis=1)
        moves[moves < 1e-100] = 0
        belief, total = special.softmax(-2 * x**2), 0.0
        for density in seen + 1e-100:
            scale = belief @ density
            belief, total = belief * density @ moves / scale, total + np.log(scale)
        return total

    def log_density(phi, sigma):
        prior = -2 * sigma**2 - np.log(0.5 * np.sqrt(2 * np.pi))
        return np.array(list(map(log_likelihood, phi, sigma))) + prior

    ends = np.sin(np.linspace(-np.pi / 2, np.pi / 2, cells + 1))
    return on_grid(log_density, [ends, np.linspace(0, 1.2, cells + 1)])
