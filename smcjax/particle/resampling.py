"""Resampling: N indices, among which particle i appears N weights[i] times on average.

The weights are summed as integers. A float sum need not be monotone or end at 1, and would
sometimes pick a particle of weight 0.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.platform import is_accelerator
from smcjax.particle.keys import uniform
from smcjax.particle.weights import as_integers

_FEW_PAIRS = 2**15  # up to which comparing them all runs as fast as a search, and compiles sooner


def stratified(key: Array, weights: Array) -> Array:
    return by_strata(uniform(key, weights.shape), weights)


def systematic(key: Array, weights: Array) -> Array:
    return by_strata(uniform(key), weights)


def multinomial(key: Array, weights: Array, count: int | None = None) -> Array:
    """Independent draws."""
    total = _running_total(weights)
    shares = uniform(key, (count or len(weights),))
    targets = jnp.minimum((shares * total[-1]).astype(total.dtype), total[-1] - 1)
    search = "scan_unrolled" if is_accelerator() else "scan"
    method = "compare_all" if total.size * targets.size <= _FEW_PAIRS else search
    return jnp.searchsorted(total, targets, side="right", method=method).astype(jnp.int32)


def residual(key: Array, weights: Array) -> Array:
    """The whole part of each expected count, and independent draws for the rest."""
    expected = len(weights) * weights / weights.sum()
    reached = cumsum(jnp.floor(expected).astype(jnp.int32))
    is_sure = jnp.arange(len(weights)) < reached[-1]
    return jnp.where(is_sure, _indices(reached, len(weights)), multinomial(key, expected % 1))


SCHEMES: dict[str, Callable[[Array, Array], Array]] = {
    scheme.__name__: scheme for scheme in (stratified, systematic, residual, multinomial)
}


def by_strata(offsets: Array, weights: Array, count: int | None = None) -> Array:
    """Invert the distribution function at (k + offsets[k]) / N, in O(N), by counting offspring."""
    size, total = count or len(weights), _running_total(weights)
    position = total * (size / total[-1].astype(weights.dtype))
    stratum = jnp.minimum(position.astype(jnp.int32), size - 1)
    offset = offsets[stratum] if offsets.ndim else offsets
    reached = stratum + (offset < position - stratum).astype(jnp.int32)
    return _indices(jnp.where(total == total[-1], size, reached), size)


def _running_total(weights: Array) -> Array:
    return cumsum(as_integers(weights))


def _indices(reached: Array, size: int) -> Array:
    """From the running total of each particle's offspring, to each offspring's particle."""
    ends = jnp.zeros(size, reached.dtype).at[reached].add(1, mode="drop", indices_are_sorted=True)
    return cumsum(ends)


def cumsum(values: Array) -> Array:
    """On a CPU a plain loop is several times as fast as the parallel algorithm."""
    if is_accelerator():
        return jnp.cumsum(values)

    def in_order(values: Array) -> Array:
        zero = jnp.zeros((), values.dtype)
        return jax.lax.scan(lambda total, v: 2 * (total + v,), zero, values)[1]

    return jax.lax.platform_dependent(values, cpu=in_order, default=jnp.cumsum)
