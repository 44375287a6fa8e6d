"""The cipher behind JAX's default keys: Threefry-2x32 (Salmon, Moraes, Dror and Shaw).

On a CPU, `jax.random` computes it in a loop of ten kernels. Written out, it is one.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

THREEFRY = "threefry2x32"
_ROTATIONS, _PARITY = ((13, 15, 26, 6), (17, 29, 16, 24)), np.uint32(0x1BD11BDA)


def is_default(key: Array) -> bool:
    return jax.random.key_impl(key) == THREEFRY and jax.threefry_partitionable.value


def split(key: Array, size: int) -> Array:
    """The keys that `jax.random.split` gives."""
    if not is_default(key):
        return jax.random.split(key, size)
    return jax.random.wrap_key_data(jnp.stack(cipher(key, (size,)), axis=1), impl=THREEFRY)


def counted(key: Array, counts: Array, word: int) -> Array:
    """The key with each of `counts` added to one of its two words."""
    offsets = jnp.where(jnp.arange(2) == word, counts.astype(jnp.uint32)[..., None], 0)
    return jax.random.wrap_key_data(jax.random.key_data(key) + offsets, impl=THREEFRY)


def cipher(key: Array, shape: tuple[int, ...], stream: int = 0) -> tuple[Array, Array]:
    """Two random words for each of the counters (stream, 0), (stream, 1), ..."""
    first, second = jax.random.key_data(key)
    words, counters = (first, second, first ^ second ^ _PARITY), lax.iota("u4", math.prod(shape))
    a, b = first + np.uint32(stream) if stream else first, counters.reshape(shape) + second
    for n in range(1, 6):
        for turn in _ROTATIONS[(n - 1) % 2]:
            a = lax.add(a, b)
            left, right = np.uint32(turn), np.uint32(32 - turn)
            turned = lax.bitwise_or(lax.shift_left(b, left), lax.shift_right_logical(b, right))
            b = lax.bitwise_xor(a, turned)
        a, b = lax.add(a, words[n % 3]), lax.add(b, lax.add(words[(n + 1) % 3], np.uint32(n)))
    return a, b
