"""Keys for each step and each particle, and the filter's own random numbers.

Threefry is a cipher, so keys that differ by a counter give independent streams. Counting, unlike
`split`, costs nothing to run or to compile. Steps count in one word of the key and particles in
the other. The key that they start from must itself come from `split` or `fold_in`.

`split`, `uniform` and `normal` give the numbers that `jax.random` does. On a CPU that computes the
cipher in a loop of ten kernels, where written out it is one.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_THREEFRY = "threefry2x32"
_KEYS_A_STEP = 4
_ROTATIONS, _PARITY = ((13, 15, 26, 6), (17, 29, 16, 24)), np.uint32(0x1BD11BDA)


def stage_keys(key: Array) -> Array:
    """For the filter, for the choice of proposal, and for what follows."""
    return split(key, 3)


def step_keys(key: Array, t: Array | int) -> Array:
    """Four keys for step t, which do not depend on the number of steps."""
    if jax.random.key_impl(key) != _THREEFRY:
        return jax.random.split(jax.random.fold_in(key, t), _KEYS_A_STEP)
    return _counted(key, _KEYS_A_STEP * t + jnp.arange(_KEYS_A_STEP), word=0)


def particle_keys(key: Array, size: int) -> Array:
    if jax.random.key_impl(key) != _THREEFRY:
        return jax.random.split(key, size)
    return _counted(key, jnp.arange(size), word=1)


def split(key: Array, size: int) -> Array:
    if not _is_default(key):
        return jax.random.split(key, size)
    return jax.random.wrap_key_data(jnp.stack(_cipher(key, (size,)), axis=1), impl=_THREEFRY)


def uniform(key: Array, shape: tuple[int, ...] = ()) -> Array:
    if not _is_default(key):
        return jax.random.uniform(key, shape)
    high, low = _cipher(key, shape)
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
    is_default = _is_default(key)
    bits = (
        lax.bitwise_xor(*_cipher(key, shape)) if is_default else jax.random.bits(key, shape, "u4")
    )
    return ((bits[0] + bits[1] * jnp.arange(size, dtype="u4")) >> 8).astype(float) * 2.0**-24


def _counted(key: Array, counts: Array, word: int) -> Array:
    offsets = jnp.where(jnp.arange(2) == word, counts.astype(jnp.uint32)[:, None], 0)
    return jax.random.wrap_key_data(jax.random.key_data(key) + offsets, impl=_THREEFRY)


def _is_default(key: Array) -> bool:
    return jax.random.key_impl(key) == _THREEFRY and jax.threefry_partitionable.value


def _cipher(key: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Threefry-2x32 (Salmon, Moraes, Dror and Shaw) of the counters 0, 1, ..."""
    first, second = jax.random.key_data(key)
    words, counters = (first, second, first ^ second ^ _PARITY), lax.iota("u4", math.prod(shape))
    a, b = first, counters.reshape(shape) + second
    for n in range(1, 6):
        for turn in _ROTATIONS[(n - 1) % 2]:
            a = lax.add(a, b)
            left, right = np.uint32(turn), np.uint32(32 - turn)
            turned = lax.bitwise_or(lax.shift_left(b, left), lax.shift_right_logical(b, right))
            b = lax.bitwise_xor(a, turned)
        a, b = lax.add(a, words[n % 3]), lax.add(b, lax.add(words[(n + 1) % 3], np.uint32(n)))
    return a, b
