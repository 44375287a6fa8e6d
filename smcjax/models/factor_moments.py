"""A factor model whose autocovariances match those of the data, as the start of a fit.

With factors of variance I and autocovariances Γ, channels that have noise of their own have

    C[0] = Λ Λᵀ + diag(noise),    C[k] = Λ Γ[k] Λᵀ
"""

import numpy as np

_NUM_SWEEPS = 30
_LEAST_SHARE = 0.02  # of a variance: near none, the likelihood is flat or singular
_MOST_CORRELATION = 0.99
_LEAST_RELATIVE_COV = -0.8  # rare counts may never coincide, and -1 has no logarithm


def autocovariances(z: np.ndarray, order: int) -> np.ndarray:
    """`(order + 1, M, M)` the means of z[t] z[t - k]ᵀ, over the observed pairs of `(S, T, M)`."""

    def sums(a: np.ndarray) -> np.ndarray:
        pairs = ((a[:, k:], a[:, : max(a.shape[1] - k, 0)]) for k in range(order + 1))
        return np.stack([np.tensordot(*pair, axes=((0, 1), (0, 1))) for pair in pairs])

    return sums(np.nan_to_num(z)) / np.maximum(sums(1.0 * ~np.isnan(z)), 1)


def match_factors(covs: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    """Triangular loadings, and an autoregression whose noise is N(0, I). Then the variance of each
    channel that is its own, and that which is from the factors."""
    scale = np.sqrt(covs[0].diagonal())
    correlations = covs / np.outer(scale, scale)
    loadings, noise = _principal_axes(correlations[0], count)
    weights = np.linalg.pinv(loadings / noise[:, None] ** 0.5) / noise**0.5
    ar, noise_cov = _yule_walker(weights @ correlations[1:] @ weights.T)
    root = np.linalg.cholesky(noise_cov)
    rotation, triangle = np.linalg.qr((loadings @ root).T)
    basis = root @ rotation * np.where(triangle.diagonal() < 0, -1, 1)
    loadings = scale[:, None] * loadings
    variances = scale**2 * noise, np.sum(loadings**2, axis=1)
    return np.tril(loadings @ basis), np.linalg.solve(basis, ar @ basis), *variances


def match_counts(y: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    """The loadings, the autoregression and the means of the log-rates of `(S, T, M)` counts.

    A few large counts would rule their own moments, so these are of digamma(y + 1). Its mean is
    log λ + E₁(λ), whose first two derivatives in log λ are P(y > 0) and P(y = 1). With r their
    ratio, log-rates of covariance c give digamma / P(y > 0) the covariance
    (exp(r r' c) - 1) / (r r'): to second order in c, and exactly where counts are rare or large.
    """
    from scipy import special

    z, seen = special.digamma(y + 1), np.sum(~np.isnan(y), axis=(0, 1))
    mean, positive = np.nanmean(z, axis=(0, 1)), np.sum(y > 0, axis=(0, 1))
    found = autocovariances((z - mean) * seen / positive, 1)
    ratio = np.maximum(np.sum(y == 1, axis=(0, 1)), 0.5) / positive
    bend = np.outer(ratio, ratio)
    covs = np.log1p(np.maximum(bend * found, _LEAST_RELATIVE_COV)) / bend
    np.fill_diagonal(covs[0], np.maximum(found[0].diagonal(), 1 / np.nansum(y, axis=(0, 1))))
    loadings, ar, _, variance = match_factors(covs, count)

    nodes, weights = np.polynomial.hermite_e.hermegauss(20)
    offset, weights = mean.copy(), weights / weights.sum()
    for _ in range(_NUM_SWEEPS):  # Newton's steps, which come down a convex function
        logs = np.clip(offset + nodes[:, None] * np.sqrt(variance), -100, 100)
        excess = weights @ (logs + special.exp1(np.exp(logs))) - mean
        offset += excess / (weights @ np.expm1(-np.exp(logs)))
    return loadings, ar, offset


def _principal_axes(correlation: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The leading components of what the noise leaves, in turn with the noise that they leave."""
    noise = np.full(len(correlation), 0.5)
    for _ in range(_NUM_SWEEPS):
        values, vectors = np.linalg.eigh(correlation - np.diag(noise))
        loadings = vectors[:, -count:] * np.sqrt(np.maximum(values[-count:], _LEAST_SHARE))
        noise = np.maximum(1 - np.sum(loadings**2, axis=1), _LEAST_SHARE)
    return loadings, noise


def _yule_walker(lagged: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From Γ[1], ..., Γ[p], which are shrunk until a stationary process can have them."""
    order, size, _ = lagged.shape
    by_lag = np.concatenate([lagged[::-1].swapaxes(1, 2), np.zeros((1, size, size)), lagged])
    joint = np.vstack([np.hstack(list(by_lag[order - i :][: order + 1])) for i in range(order + 1)])
    joint /= max(-np.linalg.eigvalsh(joint)[0] / _MOST_CORRELATION, 1)
    joint += np.eye(len(joint))
    ar = np.linalg.solve(joint[size:, size:], joint[size:, :size]).T
    noise_cov = np.eye(size) - ar @ joint[size:, :size]
    return ar.reshape(size, order, size).swapaxes(0, 1), noise_cov
