"""Points and weights that integrate against a standard normal."""

import itertools

import numpy as np

_MOST_POINTS, _MOST_ON_AN_AXIS = 1300, 24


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


def positive_rule(size: int) -> tuple[np.ndarray, np.ndarray]:
    """`normal_rule` or, where that has negative weights, the 2 size points of degree 3."""
    points, weights = normal_rule(size)
    if weights.min() > 0:
        return points, weights
    return np.sqrt(size) * np.concatenate([np.eye(size), -np.eye(size)]), np.full(
        2 * size, 0.5 / size
    )
