"""Checks that a model and its data belong together, made before anything compiles."""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax.core.control import on_host
from smcjax.core.inputs import check_rounding, with_stand_ins
from smcjax.core.leaves import as_parameter, at_step, check_values, named_leaves
from smcjax.core.model import Model
from smcjax.core.past import WithPast, check_past, first_past, has_past, next_past
from smcjax.core.program import now, program
from smcjax.core.record import suggest
from smcjax.core.series import Series, first_index
from smcjax.core.steps import Signature, Step, describe_shapes, signature, step_signature
from smcjax.core.tracing import zeros
from smcjax.core.types import PyTree, is_concrete, sum_leaves, take


def check_model(model: Any, with_values: bool = True) -> Model:
    """The model in the working precision, with its concrete values checked."""
    if isinstance(model, type) and issubclass(model, Model):
        raise TypeError(f"model is a class. Pass an instance, such as {model.__name__}().")
    if not isinstance(model, Model):
        raise TypeError(f"model is a {type(model).__name__}. Pass an instance of an smc.Model.")
    check_past(model)
    working = jnp.result_type(float)

    def convert(leaf: Any) -> Array:
        ready = isinstance(leaf, jax.Array) and leaf.dtype == working and not leaf.weak_type
        return leaf if ready else as_parameter("model", leaf)

    model = jax.tree.map(convert, model)
    if with_values:
        check_values(model)
    return model


def check_coverage(model: Model, num_steps: int) -> None:
    for leaf in named_leaves(model):
        if leaf.per_step and len(leaf.value) < num_steps:
            raise ValueError(
                f"{leaf.name} has rows for {len(leaf.value)} steps, but {num_steps} are needed. "
                f"Give it a row for each step of the series and of any forecast."
            )


def check_key(key: Any, reason: str) -> Array:
    if key is None:
        raise TypeError(f"{reason}, so it needs a key. Pass key=jax.random.key(0).")
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype == np.uint32 and shape == (2,):
        return jax.random.wrap_key_data(key)
    if dtype is None or not jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) or shape != ():
        raise TypeError(f"key must be one JAX key, but is {key!r}. Pass key=jax.random.key(0).")
    return key


def check_count(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be a Python int, static under jit, but is {value!r}.")
    if value < least:
        raise ValueError(f"{name} is {value}. Give a whole number of at least {least}.")
    return int(value)


def check_choice(name: str, value: Any, choices: Iterable[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} is {value!r}, which is not known. {suggest(str(value), choices)}")


def match_series(model: Model, series: Series) -> Series:
    """The series with each observation in the model's shape, and no input missing, or an error."""
    check_coverage(model, series.num_steps)
    expected = signature(model, series.one().inputs)
    y = _match_shapes(series.y, expected.observation, leading=1 + series.is_stack)
    if is_concrete(y):
        values = jax.tree.map(np.asarray, y)
        _check_support(values, expected)
        _check_gaps(values, expected, leading=1 + series.is_stack)
    check_rounding(model, series)
    series = with_stand_ins(model, series._replace(y=y))
    if has_past(model) and is_concrete((model, series)):
        _check_past_at_gap(model, on_host(series))
    return series


def _match_shapes(y: PyTree, observation: PyTree, leading: int) -> PyTree:
    def fits(found: Array, wanted: Array) -> bool:
        row = found.shape[leading:]
        return row == wanted.shape or {row, wanted.shape} == {(), (1,)}

    same_parts = len({jax.tree.structure(y), jax.tree.structure(observation)}) == 1
    if not (same_parts and jax.tree.all(jax.tree.map(fits, y, observation))):
        raise ValueError(
            f"y has shape {describe_shapes(y)}, but one observation of the model has shape "
            f"{describe_shapes(observation)}. Put time on the first axis and one observation in "
            f"each row, and wrap several series in smc.Panel."
        )
    return jax.tree.map(lambda a, row: a.reshape(a.shape[:leading] + row.shape), y, observation)


def _check_support(y: PyTree, expected: Signature) -> None:
    supports = jax.tree.leaves(expected.support)
    for (path, values), support in zip(jax.tree.leaves_with_path(y), supports, strict=True):
        outside = support.excludes(values)
        if outside.any():
            raise ValueError(
                f"y{jax.tree_util.keystr(path)}[{first_index(outside)}] is {values[outside][0]:g}, "
                f"but the model's observations are {support.description}. Correct the value, mark "
                f"it as missing with NaN, or change the observation's distribution."
            )


def _check_gaps(y: PyTree, expected: Signature, leading: int) -> None:
    def anywhere(test: Callable[[np.ndarray], np.ndarray], path: tuple[str, ...]) -> np.ndarray:
        part = jax.tree.leaves(functools.reduce(operator.getitem, path, y))
        return np.any([test(a).reshape(*a.shape[:leading], -1).any(axis=-1) for a in part], axis=0)

    for rule in expected.gap_rules:
        refused = anywhere(np.isnan, rule.missing) & anywhere(np.isfinite, rule.observed)
        if refused.any():
            raise ValueError(f"y[{first_index(refused)}] is partly missing, and {rule.reason}")


def _check_past_at_gap(model: Model, series: Series) -> None:
    """Raise if the first gap leaves a NaN in the past, which a method then passes on."""
    leading = 1 + series.is_stack
    by_step = [np.isnan(a).any(tuple(range(leading, a.ndim))) for a in jax.tree.leaves(series.y)]
    lengths = series.num_steps if series.length is None else series.length[..., None]
    is_gap = np.any(by_step, axis=0) & (np.arange(series.num_steps) < lengths)
    if not is_gap.any():
        return
    row = take((series.y, series.inputs), tuple(np.argwhere(is_gap)[0]))
    for name, is_spoilt in now(_spoilt_by_gap, model, *row).items():
        if is_spoilt:
            raise ValueError(
                f"y[{first_index(is_gap)}] is a gap, whose NaN {type(model).__name__}.update_past "
                f"passes on to {name}. Say what stands for a missing value, as with "
                f"y = jnp.where(jnp.isnan(y), 0.0, y) on the first line of update_past."
            )


@program
def _spoilt_by_gap(model: Model, y: PyTree, u: PyTree) -> dict[str, Array]:
    model = at_step(model, 0)
    x, before = zeros(step_signature(model, u).state), first_past(model)
    after = next_past(model, before, y, u)

    def has_nan(tree: PyTree) -> Array:
        return sum_leaves(jax.tree.map(jnp.isnan, tree)) > 0

    def fails(name: str, past: PyTree) -> Array:
        step = Step(WithPast.of(model, past), jnp.asarray(0), None, u)
        return has_nan(getattr(step, name)(x)._influence(jax.random.key(0)))

    names = "transition", "observation"
    return {name: has_nan(after) & fails(name, after) & ~fails(name, before) for name in names}
