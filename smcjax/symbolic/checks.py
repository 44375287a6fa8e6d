"""Checks of symbols, strings and settings, made before anything compiles."""

import math
import numbers
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax.core.types import is_concrete

PADDING = -1


def as_symbols(values: Any, num_symbols: int, name: str = "symbols", least: int = 1) -> Any:
    """One sequence as `(T,)` integers. In a traced one, each unknown symbol becomes -1."""
    concrete = is_concrete(values)
    array = _numeric(values, name) if concrete else jnp.asarray(values)
    if array.ndim != 1:
        raise ValueError(f"{name} has shape {array.shape}. Give one sequence, of shape (T,).")
    if len(array) < least:
        raise ValueError(f"{name} is empty. Give at least one symbol.")
    if not concrete:
        whole = array.astype(jnp.int32)
        return jnp.where((whole == array) & (whole >= 0) & (whole < num_symbols), whole, -1)
    known = (array >= 0) & (array < num_symbols) & (array == np.floor(array))
    if not known.all():
        t = np.argmin(known)
        raise ValueError(
            f"{name}[{t}] is {array[t]:g}, an unknown symbol. The symbols are the whole numbers "
            f"from 0 to {num_symbols - 1}: correct it, or use a larger alphabet."
        )
    return array.astype(np.int32)


def as_training(values: Any, num_symbols: int, name: str = "symbols", least: int = 1) -> np.ndarray:
    """`as_symbols`, for work on the host."""
    if not is_concrete(values):
        raise TypeError(f"{name} is traced, but is read on the host. Call this outside jit.")
    return as_symbols(values, num_symbols, name, least)


def as_strings(strings: Any, num_symbols: int) -> np.ndarray:
    """Sequences of any lengths, zero included, as the rows of an array padded by `PADDING`."""
    if isinstance(strings, Array) and is_concrete(strings):
        strings = np.asarray(strings)
    if len(strings) == 0:
        raise ValueError("strings is empty. Give at least one; the empty string alone is [[]].")
    if isinstance(strings, str) or isinstance(strings[0], numbers.Number):
        raise ValueError("strings must be a list of sequences of symbols. For one, pass [string].")
    rows = [as_training(s, num_symbols, f"strings[{i}]", least=0) for i, s in enumerate(strings)]
    padded = np.full((len(rows), max(1, *map(len, rows))), PADDING, np.int32)
    for target, row in zip(padded, rows, strict=True):
        target[: len(row)] = row
    return padded


def check_positive(name: str, value: Any, or_zero: bool = False) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a Python number, but is {value!r}.")
    number = float(value)
    if not (math.isfinite(number) and (number > 0 or (or_zero and number == 0))):
        wanted = "zero or more" if or_zero else "above zero"
        raise ValueError(f"{name} is {value}. Give a finite number that is {wanted}.")
    return number


def _numeric(values: Any, name: str) -> np.ndarray:
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked values. Fill the gaps, with a symbol of their own.")
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError(f"{name} is ragged. Give one sequence, of shape (T,).") from None
    if array.dtype.kind not in "biuf":
        raise TypeError(
            f"{name} holds values of type {array.dtype}, but symbols are whole numbers. "
            f"Encode text with symbolic.Alphabet."
        )
    return array.astype(np.int32) if array.dtype == bool else array
