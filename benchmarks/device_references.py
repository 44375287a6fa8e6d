"""Textbook answers in NumPy's double precision, for `benchmarks.device` to check against."""

import numpy as np
from scipy import linalg, optimize, signal, stats


def kalman(y, matrix, loading):
    """The log-likelihood, and the filtered and smoothed means and standard deviations.

    The first state and both noises are standard normal. A row of `y` is whole or missing.
    """
    mean, cov, total, steps = np.zeros(len(matrix)), np.eye(len(matrix)), 0.0, []
    for row in y:
        if not np.isnan(row).any():
            spread, surprise = loading @ cov @ loading.T + np.eye(len(row)), row - loading @ mean
            gain = np.linalg.solve(spread, loading @ cov).T
            total -= np.linalg.slogdet(2 * np.pi * spread)[1] / 2
            total -= surprise @ np.linalg.solve(spread, surprise) / 2
            mean, cov = mean + gain @ surprise, cov - gain @ spread @ gain.T
        steps.append((mean, cov, matrix @ mean, matrix @ cov @ matrix.T + np.eye(len(matrix))))
        mean, cov = steps[-1][2:]
    smoothed = [steps[-1][:2]]
    for mean, cov, next_mean, next_cov in steps[-2::-1]:
        gain, (later_mean, later_cov) = np.linalg.solve(next_cov, matrix @ cov).T, smoothed[-1]
        revised = cov + gain @ (later_cov - next_cov) @ gain.T
        smoothed.append((mean + gain @ (later_mean - next_mean), revised))

    def moments(rows):
        return np.array([a[0] for a in rows]), np.array([np.diag(a[1]) ** 0.5 for a in rows])

    return total, moments(steps), moments(smoothed[::-1])


def hmm(y, initial, transition, means, scales):
    """The log-likelihood and the smoothed probabilities."""
    density = np.nan_to_num(stats.norm.pdf(y[:, None], means, scales), nan=1)
    probs, total, predicted = np.empty_like(density), 0.0, initial
    for t, row in enumerate(density):
        scale = predicted @ row
        probs[t] = predicted * row / scale
        total, predicted = total + np.log(scale), probs[t] @ transition
    for t in range(len(y) - 2, -1, -1):
        probs[t] *= transition @ (probs[t + 1] / (probs[t] @ transition))
    return total, probs


def volatility_laplace(y, mu, phi, sigma):
    """The Laplace approximation of the log-likelihood, with dense matrices."""
    cov = sigma**2 / (1 - phi**2) * linalg.toeplitz(phi ** np.arange(len(y)))
    precision, x = np.linalg.inv(cov), np.full(len(y), mu)
    for _ in range(30):
        pull = y**2 * np.exp(-x) / 2
        curvature = precision + np.diag(pull)
        x += np.linalg.solve(curvature, pull - 0.5 - precision @ (x - mu))
    joint = stats.multivariate_normal.logpdf(x - mu, cov=cov)
    joint += stats.norm.logpdf(y, 0, np.exp(x / 2)).sum()
    return joint - np.linalg.slogdet(curvature / (2 * np.pi))[1] / 2


def arma(y, mean, ar, ma, noise_var):
    """The log-likelihood, from the covariance matrix of the whole series."""
    response = signal.lfilter([1, *ma], [1, *-np.asarray(ar)], np.eye(1, len(y) + 1000)[0])
    lags = noise_var * signal.correlate(response, response)[len(response) - 1 :][: len(y)]
    factor = np.linalg.cholesky(linalg.toeplitz(lags))
    white = linalg.solve_triangular(factor, y - mean, lower=True)
    return stats.norm.logpdf(white).sum() - np.log(np.diag(factor)).sum()


def arma_maximum(y, mean, ar, ma, noise_var):
    """The highest log-likelihood that SciPy reaches from these values."""

    def loss(free):
        return -arma(y, free[0], free[2 : 2 + len(ar)], free[2 + len(ar) :], np.exp(free[1]))

    start = np.array([mean, np.log(noise_var), *ar, *ma], float)
    return -optimize.minimize(loss, start, bounds=[(a - 0.05, a + 0.05) for a in start]).fun
