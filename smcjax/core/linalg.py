"""Algebra on one small matrix at a time; `vmap` it for more.

On a CPU, XLA fuses a whole `scan` into one kernel only if its body calls no library routine, so
small problems are written out as elementwise operations.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.loops import short_scan

_WRITTEN_OUT = 8
_LARGEST_FUSED_PRODUCT = 16**3

LOG_2PI = math.log(2 * math.pi)


def matmul(a: Array, b: Array) -> Array:
    """`a @ b` for a matrix `a` and a matrix or vector `b`, at full precision on every device."""
    if a.shape[1] == 1:  # a reduction would end a kernel
        return a * b if b.ndim == 2 else a.reshape(-1) * b
    if a.shape[0] * b.size > _LARGEST_FUSED_PRODUCT:
        return jnp.matmul(a, b, precision="highest")
    if b.ndim == 1:
        return jnp.sum(a * b, axis=1)
    return jnp.sum(a[:, :, None] * b, axis=1)


def symmetrize(matrix: Array) -> Array:
    return matrix if matrix.shape[-1] == 1 else (matrix + matrix.mT) / 2


def diagonal(matrix: Array) -> Array:
    """As `jnp.diag`, but by a slice, which costs less to trace and to compile."""
    return jax.lax.slice(matrix.reshape(-1), (0,), (matrix.size,), (matrix.shape[1] + 1,))


@jax.custom_jvp
def inverse_sqrt(variance: Array, skip: Array) -> Array:
    """1 / √variance, or 0 where `skip`. Its derivatives need no division."""
    return jax.lax.select(skip, jnp.zeros_like(variance), jax.lax.rsqrt(variance))


@inverse_sqrt.defjvp
def _inverse_sqrt_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> Any:
    value = inverse_sqrt(*primals)
    return value, -0.5 * value * (value * (value * tangents[0]))


def cholesky(matrix: Array) -> Array:
    """The lower factor of a positive definite matrix. Any other gives NaN or a zero pivot."""
    return psd_cholesky(matrix) if len(matrix) <= _WRITTEN_OUT else jnp.linalg.cholesky(matrix)


def psd_cholesky(matrix: Array, strict: bool = True) -> Array:
    """A lower factor of a positive semidefinite matrix, with a zero column for each zero pivot.

    A pivot counts as zero when it is within rounding of its own diagonal entry, so the result
    does not depend on units. An indefinite matrix gives NaN if `strict`. Otherwise a negative
    pivot counts as zero, which suits a computed covariance whose true value may be singular.
    """
    size = len(matrix)
    if size == 1:
        zero = matrix == 0 if strict else matrix <= 0
        return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, matrix)))
    eps, variances, rows = jnp.finfo(matrix.dtype).eps, diagonal(matrix), jnp.arange(size)

    def eliminate(rest: Array, k: Array | int) -> tuple[Array, Array]:
        pivot = rest[k, k]
        zero = pivot <= size * eps * jnp.abs(variances[k])
        if strict:
            zero &= pivot >= -(eps**0.5) * variances[k]
        column = jnp.where(zero | (rows < k), 0, rest[k] / jnp.sqrt(jnp.where(zero, 1, pivot)))
        return rest - column[:, None] * column, column

    if size > _WRITTEN_OUT:
        return short_scan(eliminate, matrix, rows)[1].T
    columns = []
    for k in range(size):
        matrix, column = eliminate(matrix, k)
        columns.append(column)
    return jnp.stack(columns, axis=1)


def solve_lower(factor: Array, b: Array) -> Array:
    """L⁻¹ b for a lower triangular L and a vector or matrix b."""
    if len(factor) == 1:
        return b / factor.reshape(())
    if len(factor) > _WRITTEN_OUT:
        return jax.scipy.linalg.solve_triangular(factor, b, lower=True)
    rows: list[Array] = []
    for i in range(len(factor)):
        rows.append((b[i] - sum(factor[i, j] * rows[j] for j in range(i))) / factor[i, i])
    return jnp.stack(rows)


def solve_upper(factor: Array, b: Array) -> Array:
    """L⁻ᵀ b for a lower triangular L and a vector or matrix b."""
    if len(factor) == 1:
        return solve_lower(factor, b)
    return solve_lower(factor.T[::-1, ::-1], b[::-1])[::-1]


def half_log_det(factor: Array) -> Array:
    """Half the log-determinant of L Lᵀ."""
    return jnp.sum(jnp.log(diagonal(factor)))


def normal_log_density(residual: Array, factor: Array) -> Array:
    """log N(residual; 0, L Lᵀ)."""
    white = solve_lower(factor, residual)
    return -0.5 * (jnp.sum(white**2) + len(white) * LOG_2PI) - half_log_det(factor)
