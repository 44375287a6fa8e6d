"""Keys for each step and each particle, and the filter's own random numbers.

Threefry is a cipher, so keys that differ by a counter give independent streams. Counting, unlike
`split`, costs nothing to run or to compile. Steps count in one word of the key and particles in
the other. The key that they start from must itself come from `split` or `fold_in`.

`split`, `uniform` and `normal` give the numbers that `jax.random` does, in fewer kernels.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smcjax.core.threefry import THREEFRY, cipher, counted, is_default
from smcjax.core.threefry import split as split

_KEYS_A_STEP = 4


def stage_keys(key: Array) -> Array:
    """For the filter, for the choice of proposal, and for what follows."""
    return split(key, 3)


def step_keys(key: Array, t: Array | int) -> Array:
    """Four keys for step t, which do not depend on the number of steps."""
    if jax.random.key_impl(key) != THREEFRY:
        return jax.random.split(jax.random.fold_in(key, t), _KEYS_A_STEP)
    return counted(key, _KEYS_A_STEP * t + jnp.arange(_KEYS_A_STEP), word=0)


def particle_keys(key: Array, size: int) -> Array:
    if jax.random.key_impl(key) != THREEFRY:
        return jax.random.split(key, size)
    return counted(key, jnp.arange(size), word=1)


def uniform(key: Array, shape: tuple[int, ...] = ()) -> Array:
    if not is_default(key):
        return jax.random.uniform(key, shape)
    high, low = cipher(key, shape)
    if jnp.result_type(float) == jnp.float32:
        return ((high ^ low) >> 9).astype(float) * 2.0**-23
    return high.astype(float) * 2.0**-32 + (low >> 12).astype(float) * 2.0**-52


def normal(key: Array, shape: tuple[int, ...]) -> Array:
    least = np.finfo(jnp.result_type(float)).epsneg - 1
    # Without the barrier, XLA copies the cipher into several of the kernels that follow.
    return lax.optimization_barrier(math.sqrt(2) * lax.erf_inv(2 * uniform(key, shape) + least))


def antithetic(key: Array, size: int, dimension: int) -> Array:
    """Standard normal rows, in which neighbours are opposite."""
    half = normal(key, (-(-size // 2), 1, dimension))
    return (half * jnp.array([[1.0], [-1.0]])).reshape(-1, dimension)[:size]


def cheap_uniforms(key: Array, rows: int, size: int) -> Array:
    """Independent rows of (a + m b) mod 1, whose entries are independent in pairs.

    An average over a row has the mean and variance that independent draws would give it.
    """
    shape = 2, rows, 1
    is_ours = is_default(key)
    bits = lax.bitwise_xor(*cipher(key, shape)) if is_ours else jax.random.bits(key, shape, "u4")
    return ((bits[0] + bits[1] * jnp.arange(size, dtype="u4")) >> 8).astype(float) * 2.0**-24
