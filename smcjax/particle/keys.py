"""Keys for each step and each particle.

Threefry is a cipher, so keys that differ by a counter give independent streams. Counting, unlike
`split`, costs nothing to run or to compile. Steps count in one word of the key and particles in
the other. The key that they start from must itself come from `split` or `fold_in`.
"""

import jax
import jax.numpy as jnp
from jax import Array

_THREEFRY = "threefry2x32"
_KEYS_A_STEP = 4


def step_keys(key: Array, t: Array | int) -> Array:
    """Four keys for step t, which do not depend on the number of steps."""
    if jax.random.key_impl(key) != _THREEFRY:
        return jax.random.split(jax.random.fold_in(key, t), _KEYS_A_STEP)
    return _counted(key, _KEYS_A_STEP * t + jnp.arange(_KEYS_A_STEP), word=0)


def particle_keys(key: Array, size: int) -> Array:
    if jax.random.key_impl(key) != _THREEFRY:
        return jax.random.split(key, size)
    return _counted(key, jnp.arange(size), word=1)


def cheap_uniforms(key: Array, rows: int, size: int) -> Array:
    """Independent rows of (a + m b) mod 1, whose entries are independent in pairs.

    An average over a row has the mean and variance that independent draws would give it.
    """
    start, stride = jax.random.bits(key, (2, rows, 1), jnp.uint32)
    return ((start + stride * jnp.arange(size, dtype=jnp.uint32)) >> 8).astype(float) * 2.0**-24


def _counted(key: Array, counts: Array, word: int) -> Array:
    offsets = jnp.where(jnp.arange(2) == word, counts.astype(jnp.uint32)[:, None], 0)
    return jax.random.wrap_key_data(jax.random.key_data(key) + offsets, impl=_THREEFRY)
