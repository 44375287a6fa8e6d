"""What the working precision would lose of a user's numbers, which have time first."""

import warnings
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from smcjax.core.types import epsilon

_LEAST_BLUR = 1e-3  # of the typical change between rows
_MOST_ERROR = 1e-2  # of the whole range


def is_small(array: Any) -> bool:
    """Whether floats hold every whole number up to this size."""
    values = np.asarray(array)
    ends = np.fmin.reduce(values, None, initial=0), np.fmax.reduce(values, None, initial=0)
    return all(abs(float(end)) <= 2 / epsilon() for end in ends)


def wraps(array: np.ndarray) -> np.ndarray:
    """For each entry of a row, whether it is an integer outside the range of JAX's."""
    if array.dtype.kind not in "iu":
        return np.zeros(array.shape[1:], bool)
    limits = np.iinfo(jnp.result_type(int))
    return np.any((array < limits.min) | (array > limits.max), axis=0)


def spoilt(array: np.ndarray) -> np.ndarray:
    """For each entry of a row, whether as a float it overflows, or is too large to keep its shape.

    Timestamps are the usual case: in float32, 1.7e9 + t moves in steps of 128.
    """
    if is_small(array):
        return np.zeros(array.shape[1:], bool)
    exact = np.where(np.isinf(array), np.nan, array.astype(np.longdouble))
    spread = np.fmax.reduce(exact, axis=0) - np.fmin.reduce(exact, axis=0)
    error = _error(exact)
    return (error == np.inf) | ((error >= 1) & (spread >= 1) & (error > _MOST_ERROR * spread))


def blurred(array: np.ndarray, or_alone: bool = False) -> np.ndarray:
    """For each entry of a row, whether float32 keeps under three digits of its typical change.

    With `or_alone` a single row, which shows no change, counts if its whole part is not kept.
    """
    if len(array) == 1 and or_alone and not is_small(array):
        return _error(array.astype(np.longdouble)) >= 1
    if len(array) < 2 or jax.enable_x64.value:
        return np.zeros(array.shape[1:], bool)
    values = np.asarray(array, float)
    level, steps = np.fmax.reduce(abs(values), axis=0, initial=0), abs(np.diff(values, axis=0))
    change = np.nansum(steps, axis=0) / np.maximum(np.sum(~np.isnan(steps), axis=0), 1)
    return (change > 0) & (epsilon() * level > _LEAST_BLUR * change)


def refuse(name: str, array: np.ndarray) -> NoReturn:
    raise ValueError(_complaint(name, array))


def warn(name: str, array: np.ndarray) -> None:
    warnings.warn(_complaint(name, array), stacklevel=3)


def _error(exact: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore", invalid="ignore"):
        return np.fmax.reduce(abs(exact - exact.astype(jnp.result_type(float))), 0, initial=0)


def _complaint(name: str, array: np.ndarray) -> str:
    level, working = np.nanmax(abs(array.astype(float))), jnp.result_type(float)
    double = ", or call jax.config.update('jax_enable_x64', True) first" * (working == np.float32)
    if wraps(array).any():
        return (
            f"{name} reaches {level:.3g}, which is beyond {jnp.result_type(int)}. Subtract an "
            f"origin, convert it to floats if their digits are enough{double}."
        )
    return (
        f"{name} reaches {level:.3g}, and {working} cannot resolve its changes at that level. "
        f"Centre and scale it{double}."
    )
