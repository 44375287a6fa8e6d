"""Simulated panels, the peers' fits of one series, and an exact volatility likelihood. No JAX."""

import warnings

import numpy as np
from scipy import optimize, signal, stats


def arma_panel(count, length=500):
    """ARMA(2, 1) series, each with its own mean, scale and coefficients."""
    random, panel = np.random.default_rng(0), np.empty((count, length))
    for row in panel:
        first, second, ma = random.uniform([0.3, -0.6, 0.2], [0.8, -0.2, 0.7])
        noise = random.uniform(0.5, 2) * random.normal(size=length + 200)
        z = signal.lfilter([1, ma], [1, -first * (1 - second), -second], noise)
        row[:] = random.normal() + z[200:]
    return panel


def hmm_panel(count, length=500):
    """Three Gaussian states, whose means are 2 to 3.5 apart and whose scales are 0.7 to 1.3."""
    random, rows = np.random.default_rng(0), np.arange(count)
    stay, scale = random.uniform(0.8, 0.95, (count, 3)), random.uniform(0.7, 1.3, (count, 3))
    mean, state = random.uniform(2, 3.5, (count, 3)).cumsum(axis=1), random.integers(3, size=count)
    panel = np.empty((count, length))
    for t in range(length):
        panel[:, t] = random.normal(mean[rows, state], scale[rows, state])
        leaves = random.random(count) > stay[rows, state]
        state = (state + leaves * random.integers(1, 3, count)) % 3
    return panel


def volatility_panel(count):
    """Series of 500 to 1,000 returns, and the (mu, phi, sigma) of each."""
    random = np.random.default_rng(0)
    truths, panel = random.uniform([-2, 0.9, 0.15], [0, 0.98, 0.35], (count, 3)), []
    for mu, phi, sigma in truths:
        noise = sigma * random.normal(size=random.integers(500, 1001))
        noise[0] /= np.sqrt(1 - phi**2)
        panel.append(random.normal(0, np.exp((mu + signal.lfilter([1], [1, -phi], noise)) / 2)))
    return panel, truths


def volatility_log_likelihood(y, mu, phi, sigma):
    """By quadrature, on cells narrower than one move of the state."""
    narrow = np.sqrt(1 - phi**2)
    z, width = np.linspace(-7, 7, max(101, int(14 / narrow) + 1), retstep=True)
    moves = width * stats.norm.pdf(z, phi * z[:, None], narrow)
    moves[moves < 1e-100] = 0
    predicted, total = width * stats.norm.pdf(z), 0.0
    for density in stats.norm.pdf(y[:, None], 0, np.exp((mu + sigma / narrow * z) / 2)) + 1e-100:
        joint = predicted * density
        scale = joint.sum()
        predicted, total = joint @ moves / scale, total + np.log(scale)
    return total


def volatility_shortfall(y, estimate, truth):
    """Nats below the higher of the maxima that are reached from the estimate and from the truth."""

    def loss(free):
        return -volatility_log_likelihood(y, free[0], np.tanh(free[1]), np.exp(free[2]))

    bounds = [(-10, 10), (-4, 4), (-8, 1)]
    starts = [(mu, np.arctanh(phi), np.log(sigma)) for mu, phi, sigma in (estimate, truth)]
    lowest = min(optimize.minimize(loss, start, bounds=bounds, tol=1e-8).fun for start in starts)
    return loss(starts[0]) - lowest


def statsmodels_default(y):
    from statsmodels.tsa.arima.model import ARIMA

    with warnings.catch_warnings(action="ignore"):
        return ARIMA(y, order=(2, 0, 1)).fit().llf


def statsmodels_lean(y):
    """With the variance concentrated out, and no standard errors or smoothed states."""
    from statsmodels.tsa.arima.model import ARIMA

    with warnings.catch_warnings(action="ignore"):
        model = ARIMA(y, order=(2, 0, 1), concentrate_scale=True)
        return model.fit(cov_type="none", low_memory=True).llf


def hmm_start(y):
    """The initial probabilities, transition probabilities, means and scales."""
    means = np.quantile(y, [1 / 6, 1 / 2, 5 / 6])
    return np.full(3, 1 / 3), 0.7 * np.eye(3) + 0.1, means, np.full(3, y.std() / 2)


def hmmlearn_default(y, implementation="log"):
    """From its own start. The tolerance is what brings it within about 1e-3 nats of a maximum."""
    from hmmlearn.hmm import GaussianHMM

    model = GaussianHMM(3, n_iter=1000, tol=1e-4, random_state=0, implementation=implementation)
    return model.fit(y[:, None]).score(y[:, None])


def hmmlearn_scaled(y):
    """The same, with its faster recursion."""
    return hmmlearn_default(y, "scaling")


def hmmlearn_tuned(y, start):
    """From a given start, with its faster recursion."""
    from hmmlearn.hmm import GaussianHMM

    model = GaussianHMM(3, n_iter=1000, tol=1e-4, init_params="", implementation="scaling")
    model.startprob_, model.transmat_, means, scales = start
    model.means_, model.covars_ = means[:, None], scales[:, None] ** 2
    return model.fit(y[:, None]).score(y[:, None])
