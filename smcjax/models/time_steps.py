"""Irregular times, which travel in `inputs` as the time since the previous observation."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax.core.model import Model
from smcjax.core.types import PyTree


def time_step(model: Model, u: PyTree) -> Array:
    """`u` as one length of time. A negative one gives NaN."""
    if getattr(u, "size", None) != 1:
        raise ValueError(
            f"{type(model).__name__} reads the time since the previous observation from inputs, "
            f"but got {'none' if u is None else 'more than one number a step'}. "
            f"Pass inputs=np.diff(times, prepend=times[0])."
        )
    step = jnp.reshape(u, ()).astype(float)
    return jnp.where(step >= 0, step, jnp.nan)


def times_of(inputs: np.ndarray | None) -> np.ndarray | None:
    """`(S, T)` the time of each step of each series, from its first."""
    if inputs is None:
        return None
    steps = np.reshape(inputs, np.shape(inputs)[:2]).astype(float)
    steps[:, 0] = 0
    return np.cumsum(steps, axis=1)
