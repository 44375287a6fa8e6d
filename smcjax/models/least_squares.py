"""Recursive least squares: the Kalman filter for coefficients that do not move."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.checks import check_count
from smcjax.core.record import Record
from smcjax.core.series import as_row
from smcjax.core.types import is_concrete, select
from smcjax.gaussian.regression import Regression
from smcjax.gaussian.square_root import gram


class RecursiveLeastSquares(Record):
    """The least-squares fit to the rows so far. It is a pytree, and so can be a `scan`'s carry.

    It starts from no prior at all: until the rows determine the coefficients, it gives the
    shortest solution.

    Args:
        forgetting: each new row multiplies the weight of the earlier ones by this.
    """

    forgetting: Array
    _known: Regression

    def __init__(self, num_regressors: int, forgetting: Any = 1.0) -> None:
        if is_concrete(forgetting) and not 0 < forgetting <= 1:
            raise ValueError(f"forgetting is {forgetting}. Give a number above 0, and at most 1.")
        known = Regression.empty(check_count("num_regressors", num_regressors))
        super().__init__(forgetting=jnp.asarray(forgetting, float), _known=known)

    @property
    def coefficients(self) -> Array:
        return self._solution()[0]

    @property
    def unscaled_cov(self) -> Array:
        """(Xᵀ W X)⁻¹, or NaN until it exists. Without forgetting, times σ² it is the covariance."""
        return self._solution()[1]

    def update(self, regressors: Any, y: Any) -> Self:
        """The fit with one more row. A missing `y` only ages the earlier rows."""
        y, row, *_ = as_row(y, regressors, "regressors")
        row = jnp.asarray(row, float)
        if row.size != len(self._known.factor) or y.size != 1:
            raise ValueError(
                f"update got {row.size} regressors and {y.size} observations. Give one row: "
                f"{len(self._known.factor)} regressors and one number."
            )
        return self.replace(
            _known=_observe(self._known, self.forgetting, row.ravel(), y.reshape(()))
        )

    @jax.jit
    def _solution(self) -> tuple[Array, Array]:
        def solve(known: Regression) -> tuple[Array, Array]:
            found = known.solve()
            return found.mean, jnp.where(found.unknown.any(), jnp.nan, gram(found.root))

        for _ in range(self.forgetting.ndim):
            solve = jax.vmap(solve)
        return solve(self._known)


@jax.jit
def _observe(known: Regression, forgetting: Array, row: Array, y: Array) -> Regression:
    aged = known.aged(forgetting)
    return select(jnp.isnan(y), aged, aged.observe(row, jnp.nan_to_num(y))[0])
