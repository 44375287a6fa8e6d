"""Vector quantisation of states: k-means, started by k-means++."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax.symbolic.sequences import host_generator

_MAX_ITERATIONS = 100
_ROWS_AT_ONCE = 512


def k_means(points: np.ndarray, num_clusters: int, key: Array) -> np.ndarray:
    """`(K, D)` centres for `(T, D)` points; fewer than asked for if fewer points are distinct."""
    points = np.asarray(points, np.float64)
    centers = _spread_centers(points, num_clusters, host_generator(key))
    origin = points.mean(axis=0)  # Distances by inner products are accurate only near the origin.
    points, centers = points - origin, centers - origin
    blocks = np.split(points, range(_ROWS_AT_ONCE, len(points), _ROWS_AT_ONCE))
    for _ in range(_MAX_ITERATIONS):
        half_norms = np.sum(centers**2, axis=1) / 2
        labels = np.concatenate([np.argmax(b @ centers.T - half_norms, axis=1) for b in blocks])
        sizes = np.bincount(labels, minlength=len(centers))[:, None]
        sums = np.column_stack([np.bincount(labels, axis, len(centers)) for axis in points.T])
        previous, centers = centers, np.divide(sums, sizes, out=centers.copy(), where=sizes > 0)
        if np.array_equal(previous, centers):
            break
    return centers + origin


def nearest(centers: Array, point: Array) -> Array:
    """The index of the centre that is closest to one point."""
    return jnp.argmin(jnp.sum((centers - point) ** 2, axis=1))


@jax.jit
def assign(centers: Array, points: Array) -> Array:
    """`nearest` for each of `(T, D)` points, in memory that does not grow with T × K."""
    return jax.lax.map(lambda point: nearest(centers, point), points)


def _spread_centers(points: np.ndarray, count: int, generator: np.random.Generator) -> np.ndarray:
    """Draw each centre in proportion to its squared distance from those drawn before."""
    chosen = [int(generator.integers(len(points)))]
    distances = np.full(len(points), np.inf)
    while len(chosen) < count:
        offsets = points - points[chosen[-1]]
        distances = np.minimum(distances, np.einsum("td,td->t", offsets, offsets))
        if not distances.any():
            break
        chosen.append(generator.choice(len(points), p=distances / distances.sum()))
    return points[chosen]
