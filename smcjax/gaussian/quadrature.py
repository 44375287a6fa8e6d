"""Points and weights that integrate against a standard normal."""

import itertools
import statistics

import numpy as np

_MOST_POINTS, _MOST_ON_AN_AXIS = 1300, 24
_REACH = 1.25  # the logistic scale, at which 512 points span 8.7 standard deviations each way


def normal_rule(size: int) -> tuple[np.ndarray, np.ndarray]:
    """`(N, size)` points and `(N,)` weights, exact for polynomials of degree 5 at least.

    Up to six dimensions it is a product of Gauss-Hermite rules. Beyond, it is the symmetric rule
    on 2 size² + 1 points, some of whose weights are negative.
    """
    count = min(int(_MOST_POINTS ** (1 / size)), _MOST_ON_AN_AXIS)
    if count >= 3:
        nodes, weights = np.polynomial.hermite_e.hermegauss(count)
        index = np.array(list(itertools.product(range(count), repeat=size)))
        return nodes[index], np.prod(weights[index] / weights.sum(), axis=1)
    axes, (i, j) = np.sqrt(3) * np.eye(size), np.triu_indices(size, 1)
    diagonals = np.concatenate([axes[i] + axes[j], axes[i] - axes[j]])
    points = np.concatenate([np.zeros((1, size)), axes, -axes, diagonals, -diagonals])
    shares = [1 + (size**2 - 7 * size) / 18, (4 - size) / 18, 1 / 36]
    return points, np.repeat(shares, [1, 2 * size, 2 * len(diagonals)])


def dense_rule(count: int, size: int, along_first: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """`(count, size)` points and their weights, for integrands as sharp as a step.

    It is a Latin hypercube. Each axis is a midpoint rule in u, where z(u) is the normal quantile
    blended with a logistic one, so as to reach far into the tails. The axes share that reach,
    unless it is all `along_first`. The weights are positive, and the first two moments exact.
    """
    u = (np.arange(count)[:, None] + 0.5) / count
    normal = np.vectorize(statistics.NormalDist().inv_cdf)(u)
    share = np.eye(1, size) if along_first else np.full((1, size), 1 / size)
    z = (1 - share) * normal + share * _REACH * np.log(u / (1 - u))
    slope = (1 - share) * np.sqrt(2 * np.pi) * np.exp(normal**2 / 2) + share * _REACH / (u - u**2)
    order = np.random.default_rng(0).permuted(np.indices(z.shape)[0], axis=0)
    z, slope = np.take_along_axis(z, order, 0), np.take_along_axis(slope, order, 0)
    log_weights = np.sum(np.log(slope) - z**2 / 2, axis=1)
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    z -= weights @ z
    return np.linalg.solve(np.linalg.cholesky(weights * z.T @ z), z.T).T, weights
