"""The backward kernel between two sets of particles, computed a tile of rows at a time.

    B[i, j] = f(x[i] | previous[j]) w[j] / Σ_k f(x[i] | previous[k]) w[k]

Every O(N²) algorithm is a reduction over it, and none holds more than one tile.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.linalg import LOG_2PI, cholesky, half_log_det, matmul, solve_lower
from smcjax.core.marginals import weighted_sum
from smcjax.core.memory import memory_size
from smcjax.core.platform import has_idle_lanes, is_accelerator
from smcjax.core.steps import Step
from smcjax.core.traits import traits
from smcjax.core.types import PyTree, take
from smcjax.gaussian.marginals import flatten
from smcjax.particle.keys import uniform
from smcjax.particle.weights import count

_PAIRS_A_TILE, _FEWEST_ROWS = 2**19, 128
_MOST_PAIRS_A_TILE, _BYTES_A_PAIR = 2**26, 1024  # on an accelerator, with room for derivatives
_FLOOR = -1e30  # stands for log 0, since a guard on each row's peak would halve the speed

OfPair = Callable[[PyTree, PyTree], PyTree]
"""A function of the state before, and the state."""


class Kernel(NamedTuple):
    """`logits` maps R states to the `(R, N)` logarithms of B's numerators."""

    logits: Callable[[PyTree], Array]
    size: int

    @staticmethod
    def of(step: Step, previous: PyTree, log_weights: Array) -> "Kernel":
        """For the model's transition, by the tuned path if it is Gaussian."""
        if traits(step).transition.is_gaussian:
            return Kernel(_gaussian_logits(step, previous, log_weights), len(log_weights))
        return Kernel.of_density(step.log_transition, previous, log_weights)

    @staticmethod
    def of_density(log_density: OfPair, previous: PyTree, log_weights: Array) -> "Kernel":
        return Kernel(
            lambda x: jnp.maximum(on_pairs(log_density, previous, x) + log_weights, _FLOOR),
            len(log_weights),
        )

    def rows(self, x: PyTree) -> tuple[Array, Array]:
        """The numerators divided by each row's largest, and the logarithm of that."""
        logits = self.logits(x)
        peak = jnp.max(logits, axis=1, keepdims=True)
        return jnp.exp(logits - peak), peak[:, 0]

    def log_totals(self, x: PyTree) -> Array:
        """The logarithm of each row's denominator."""

        def of_tile(x: PyTree) -> Array:
            rows, peak = self.rows(x)
            return _unfloored(jnp.log(rows.sum(axis=1)) + peak)

        return self._map_tiles(of_tile, x)

    def pull_back(self, x: PyTree, values: Array) -> Array:
        """`values @ B`, for `(K, N)` values."""

        def of_tile(x: PyTree, values: Array) -> Array:
            rows, _ = self.rows(x)
            shares = values / rows.sum(axis=1, keepdims=True)
            if shares.shape[1] == 1:  # XLA's product with one row is five times slower than this
                return jnp.sum(shares * rows, axis=0, keepdims=True)
            return jnp.matmul(shares.T, rows, precision="highest")

        return self._sum_tiles(of_tile, x, values.T)

    def expect(self, function: OfPair, previous: PyTree, x: PyTree, weights: Array) -> PyTree:
        """Σ_ij weights[i] B[i, j] function(previous[j], x[i])."""

        @jax.checkpoint
        def of_tile(x: PyTree, weights: Array) -> PyTree:
            rows, _ = self.rows(x)
            joint = rows * (weights / rows.sum(axis=1))[:, None]
            sums = jax.vmap(weighted_sum)(joint, on_pairs(function, previous, x))
            return jax.tree.map(lambda a: a.sum(axis=0), sums)

        return self._sum_tiles(of_tile, x, weights)

    def average(self, function: OfPair, previous: PyTree, x: PyTree) -> PyTree:
        """For each i, Σ_j B[i, j] function(previous[j], x[i])."""

        def of_tile(x: PyTree) -> PyTree:
            rows, _ = self.rows(x)
            shares = rows / rows.sum(axis=1, keepdims=True)
            return jax.vmap(weighted_sum)(shares, on_pairs(function, previous, x))

        return self._map_tiles(of_tile, x)

    def sample(self, x: PyTree, key: Array) -> Array:
        """A column for each row, or -1 if it is NaN. Drawing a block first avoids a long sum."""

        def of_tile(x: PyTree, uniforms: Array) -> Array:
            rows, _ = self.rows(x)
            width = math.isqrt(rows.shape[1] - 1) + 1
            padded = jnp.pad(rows, ((0, 0), (0, -rows.shape[1] % width)))
            blocks = padded.reshape(len(rows), -1, width)
            block = _invert(blocks.sum(axis=2), uniforms[:, 0])
            column = width * block + _invert(blocks[jnp.arange(len(rows)), block], uniforms[:, 1])
            return jnp.where(jnp.isnan(rows.sum(axis=1)), -1, column)

        return self._map_tiles(of_tile, x, uniform(key, (count(x), 2)))

    def best(self, x: PyTree) -> tuple[Array, Array]:
        """The largest logit of each row, and its column."""

        def of_tile(x: PyTree) -> tuple[Array, Array]:
            logits = self.logits(x)
            return _unfloored(logits.max(axis=1)), logits.argmax(axis=1).astype(jnp.int32)

        return self._map_tiles(of_tile, x)

    def _tiles(self, rows: PyTree, mode: str) -> PyTree:
        size = count(rows)
        number = _num_tiles(size, self.size)

        def cut(a: Array) -> Array:
            padded = jnp.pad(a, [(0, -size % number)] + [(0, 0)] * (a.ndim - 1), mode)
            return padded.reshape(number, -1, *a.shape[1:])

        return jax.tree.map(cut, rows)

    def _map_tiles(self, function: Callable[..., PyTree], *rows: PyTree) -> PyTree:
        results = jax.lax.map(lambda tile: function(*tile), self._tiles(rows, "edge"))
        return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[: count(rows)], results)

    def _sum_tiles(
        self, function: Callable[[PyTree, Array], PyTree], x: PyTree, weights: Array
    ) -> PyTree:
        """The last tile is filled up with rows of weight 0."""

        def add(total: PyTree, tile: tuple[PyTree, Array]) -> tuple[PyTree, None]:
            return jax.tree.map(jnp.add, total, function(*tile)), None

        tiles = self._tiles(x, "edge"), self._tiles(weights, "constant")
        shapes = jax.eval_shape(function, *take(tiles, 0))
        return jax.lax.scan(add, jax.tree.map(jnp.zeros_like, shapes), tiles)[0]


def _num_tiles(rows: int, columns: int) -> int:
    """A CPU's tile stays in its cache. An accelerator's is as large as its memory allows."""
    pairs, fewest = _PAIRS_A_TILE, 1 if is_accelerator() else min(rows, 2)
    if has_idle_lanes():
        room = min(memory_size() / _BYTES_A_PAIR, _MOST_PAIRS_A_TILE)
        pairs = 2 ** int(math.log2(room))
    return max(-(-rows // max(pairs // columns, _FEWEST_ROWS)), fewest)


def on_pairs(function: OfPair, previous: PyTree, x: PyTree) -> PyTree:
    """Entry `[i, j]` is function(previous[j], x[i])."""
    return jax.vmap(jax.vmap(function, (0, None)), (None, 0))(previous, x)


def _gaussian_logits(step: Step, previous: PyTree, log_weights: Array) -> Callable[[PyTree], Array]:
    """All that depends on one particle is done here, which leaves a squared distance a pair."""

    def prepare(state: PyTree) -> tuple[Array, Array, Array]:
        mean, cov = step.transition(state)._gaussian()  # type: ignore[misc]
        factor = cholesky(cov)
        constant = -half_log_det(factor) - len(cov) * LOG_2PI / 2
        return flatten(mean), solve_lower(factor, jnp.eye(len(cov))) / math.sqrt(2), constant

    axis = None if traits(step).transition.has_fixed_noise else 0
    means, whiten, constant = jax.vmap(prepare, out_axes=(0, axis, axis))(previous)
    offsets = jnp.maximum(log_weights + constant, _FLOOR)
    origin = means[jnp.argmax(log_weights)]  # a large common level would cost digits
    if axis == 0:

        def distance(own: tuple[Array, Array], x: PyTree) -> Array:
            return jnp.sum(matmul(own[1], flatten(x) - own[0]) ** 2)

        return lambda x: offsets - on_pairs(distance, (means, whiten), x)
    white_means = matmul(whiten, (means - origin).T)

    def logits(x: PyTree) -> Array:
        white = matmul(whiten, (jax.vmap(flatten)(x) - origin).T)
        return offsets - sum((a[:, None] - b) ** 2 for a, b in zip(white, white_means, strict=True))

    return logits


def _unfloored(logs: Array) -> Array:
    return jnp.where(logs < _FLOOR / 2, -jnp.inf, logs)


def _invert(weights: Array, uniforms: Array) -> Array:
    """For each row, the first column of positive weight that passes this share of the total."""
    totals = jnp.where(weights > 0, jnp.cumsum(weights, axis=1), 0)
    reached = (weights > 0) & (totals >= (uniforms * totals.max(axis=1))[:, None])
    return jnp.argmax(reached, axis=1).astype(jnp.int32)
