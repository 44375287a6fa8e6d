"""Least squares with unit noise and a flat prior, one row at a time.

Givens rotations keep the triangular factor [R | z] of the rows so far, which loses no more digits
than the problem does, whatever the units of each column. Until the rows have full rank, the answer
is the limit under a prior N(0, κ I): the shortest solution, and a pseudo-inverse.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.linalg import inverse_sqrt, matmul, solve_upper
from smcjax.core.loops import short_scan
from smcjax.core.types import epsilon
from smcjax.gaussian.square_root import gram, sweep

_FAINTEST_COLUMN = 1e-12  # of the whole design: fainter ones are rounding, such as sin(π)


def tolerance() -> float:
    """The share of a quantity below which what is left of it, after cancellation, is nothing."""
    return float(epsilon() ** 0.6)


class Coefficients(NamedTuple):
    """N(mean, root rootᵀ + κ unknown) as κ → ∞.

    Attributes:
        root: `(K, K)`, with a zero column for each unknown direction.
        unknown: `(K, K)` the projection on the directions that no row has reached.
        log_det: of Xᵀ X, in the other directions.
    """

    mean: Array
    root: Array
    unknown: Array
    log_det: Array

    @property
    def columns(self) -> Array:
        """`(K, 1 + K)` [mean | root]."""
        return jnp.concatenate([self.mean[:, None], self.root], axis=1)


class Regression(NamedTuple):
    """The rows so far.

    Attributes:
        factor: `(K, K + 1)` [R | z], with a zero row for each column that repeats earlier ones.
        energy: `(K,)` each column's sum of squares.
    """

    factor: Array
    energy: Array

    @staticmethod
    def empty(size: int) -> "Regression":
        return Regression(jnp.zeros((size, size + 1)), jnp.zeros(size))

    def observe(self, row: Array, target: Array) -> tuple["Regression", Array]:
        """With target = row · δ + N(0, 1). Also gives the rise in the residual sum of squares."""
        energy, index = self.energy + row**2, jnp.arange(len(row) + 1)
        floor = jnp.sqrt(
            jnp.maximum((16 * epsilon()) ** 2 * energy, _FAINTEST_COLUMN**2 * energy.sum())
        )

        def rotate(left: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
            k, kept = step
            skip = (kept[k] == 0) & (jnp.abs(left[k]) <= floor[k])
            pivot, entry = jnp.where(skip, 1, kept[k]), jnp.where(skip, 0, left[k])
            length = jnp.sqrt(pivot**2 + entry**2)
            cos, sin = pivot / length, entry / length
            return jnp.where(index > k, cos * left - sin * kept, 0), cos * kept + sin * left

        left, factor = short_scan(rotate, jnp.append(row, target), (index[:-1], self.factor))
        return Regression(factor, energy), left[-1] ** 2

    def observe_all(self, rows: Array, targets: Array) -> tuple["Regression", Array]:
        new, rises = jax.lax.scan(lambda old, row: old.observe(*row), self, (rows, targets))
        return new, rises.sum()

    def aged(self, weight: Array) -> "Regression":
        """With the weight of every row multiplied by `weight`."""
        factor = jnp.sqrt(weight) * self.factor
        is_lost = jnp.diag(factor) ** 2 < jnp.finfo(factor.dtype).tiny
        return Regression(jnp.where(is_lost[:, None], 0, factor), weight * self.energy)

    def solve(self) -> Coefficients:
        size, is_open = len(self.factor), jnp.diag(self.factor) == 0
        filled = self.factor[:, :-1] + jnp.diag(is_open)
        inverse = solve_upper(filled.T, jnp.eye(size))
        # The open columns of the inverse span the null space.
        null, _, _, scale = sweep(jnp.where(is_open, inverse, 0).T, *jnp.zeros((2, size)))
        unknown, root = gram(null.T * scale), jnp.where(is_open, 0, inverse)
        root -= matmul(unknown, root)
        log_det = 2 * jnp.sum(jnp.log(jnp.diag(filled) / jnp.where(is_open, scale, 1)))
        return Coefficients(matmul(root, self.factor[:, -1]), root, unknown, log_det)


def least_squares(rows: Array, targets: Array) -> Coefficients:
    """From all the rows at once. A single column needs no rotations."""
    if rows.shape[1] > 1:
        return Regression.empty(rows.shape[1]).observe_all(rows, targets)[0].solve()
    return from_sums(*jnp.sum(rows * jnp.column_stack([rows, targets]), axis=0))


def from_sums(energy: Array, product: Array) -> Coefficients:
    """For a single column: from the sums of its squares, and of its products with the targets."""
    is_open = energy == 0
    root, log_det = inverse_sqrt(energy, is_open), jnp.log(energy + is_open)
    return Coefficients(
        (root * product * root)[None], root[None, None], jnp.eye(1) * is_open, log_det
    )
