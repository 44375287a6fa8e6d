"""Inputs that are missing, or that rounding would spoil, matter only if the model reads them."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax.core import rounding
from smcjax.core.influence import AS_INTEGER, IN_ANY_WAY, influenced
from smcjax.core.leaves import at_step
from smcjax.core.model import Model
from smcjax.core.past import WithPast, first_past, has_past, next_past
from smcjax.core.program import now, program
from smcjax.core.series import Series, first_index, over_series
from smcjax.core.steps import Step, signature, step_signature
from smcjax.core.tracing import zeros
from smcjax.core.types import PyTree, is_concrete, is_float, take


def is_read(model: Model, inputs: PyTree, marks: PyTree) -> bool:
    """Whether any of the model's methods reads the marked entries of a row of `inputs`."""
    first = jax.tree.map(lambda a: np.zeros((1, *a.shape[1:]), a.dtype), inputs)
    return any(a.any() for a in jax.tree.leaves(now(_readers, _concrete(model), first, marks)))


def check_rounding(model: Model, series: Series, name: str = "inputs") -> None:
    """Raise or warn if the model reads, as floats, inputs that its floats cannot hold."""
    leaves, structure = jax.tree.flatten(series.inputs)
    for leaf in leaves:
        if leaf.dtype == jnp.result_type(float) or not is_concrete(leaf) or rounding.is_small(leaf):
            continue
        rows = np.asarray(leaf).swapaxes(0, int(series.is_stack))
        spoilt, blurred = (
            rounding.spoilt(rows),
            rounding.blurred(rows, or_alone=series.y is not None),
        )
        for entries, complain in (spoilt, rounding.refuse), (blurred, rounding.warn):
            own = AS_INTEGER * (entries.any(axis=0) if series.is_stack else entries)
            marks = [own if a is leaf else np.zeros(a.shape[1 + series.is_stack :]) for a in leaves]
            if own.any() and is_read(
                model, series.one().inputs, jax.tree.unflatten(structure, marks)
            ):
                complain(name, rows)


def with_stand_ins(model: Model, series: Series) -> Series:
    """The series with a number for each NaN in its inputs, since a mask does not stop a NaN.

    One that the model reads is an error or, if traced, stays and gives NaN.
    """
    floats = list(filter(is_float, jax.tree.leaves(series.inputs)))
    if all(is_concrete(a) and not np.isnan(np.asarray(a)).any() for a in floats):
        return series
    if not is_concrete(series):
        return _filled(jax.lax.stop_gradient(model), series)[0]
    filled, uses = now(_filled, _concrete(model), series)
    for method, is_used in uses.items():
        if is_used.any():
            raise ValueError(
                f"inputs is not finite at index {first_index(is_used)}, and "
                f"{type(model).__name__}.{method} reads that value there. Fill it in: only an "
                f"input that affects nothing but missing observations may be missing too."
            )
    return filled


def _concrete(model: Model) -> Model:
    return jax.tree.map(lambda a: a if is_concrete(a) else np.ones(a.shape, a.dtype), model)


@program
def _readers(model: Model, inputs: PyTree, marks: PyTree) -> dict[str, PyTree]:
    """For each method, which components of its draw depend on the marked entries of a row."""
    x = zeros(signature(model, inputs).state)
    return influenced(_influences, marks, take(inputs, 0), model, x, jax.random.key(0))


def _influences(u: PyTree, model: Model, x: PyTree, key: Array) -> dict[str, PyTree]:
    model, found = at_step(model, 0), {}
    if has_past(model):
        past, y = first_past(model), zeros(step_signature(model, u).observation)
        model, found = WithPast.of(model, past), {"update_past": next_past(model, past, y, u)}
    step = Step(model, jnp.asarray(0), None, u)
    return found | {
        "initial": step.initial()._influence(key),
        "transition": step.transition(x)._influence(key),
        "observation": step.observation(x)._influence(key),
    }


@program
def _filled(model: Model, series: Series) -> tuple[Series, dict[str, Array]]:
    """Also, for each method, the steps at which it reads a missing input."""

    def of_series(one: Series, _: None) -> tuple[Series, dict[str, Array]]:
        def at(t: Array, y: PyTree, unknown: PyTree) -> dict[str, Array]:
            found = _readers(model, one.inputs, jax.tree.map(lambda a: a * IN_ANY_WAY, unknown))
            seen = jax.tree.map(lambda a, value: a & ~jnp.isnan(value), found["observation"], y)
            uses = {
                "initial": _any(found["initial"]) & (t == 0),
                "transition": _any(found["transition"]) & (t > 0) & one.is_real(t),
                "observation": _any(seen),
            }
            if has_past(model):
                uses["update_past"] = _any(found["update_past"]) & one.is_real(t)
            return uses

        def fill(rows: Array, unknown: Array) -> Array:
            """A value from another step is sure to be one that the model can take."""
            if not is_float(rows):
                return rows
            largest = jax.lax.stop_gradient(jnp.where(unknown, -jnp.inf, rows)).max(axis=0)
            stand_in = jnp.where(largest == -jnp.inf, guess, largest)
            is_idle = ~is_used.reshape(-1, *(rows.ndim - 1) * [1])
            return jnp.where(unknown & is_idle, stand_in, rows)

        unknown = jax.tree.map(jnp.isnan, one.inputs)
        uses = jax.vmap(at)(jnp.arange(one.num_steps), one.y, unknown)
        is_used = functools.reduce(jnp.logical_or, uses.values())
        guess = _guess(model, one.inputs) if one.num_steps == 1 else 1
        inputs = jax.tree.map(fill, one.inputs, unknown)
        return one._replace(inputs=inputs, unknown=unknown), uses

    found = over_series(of_series, series, None)
    return found if series.is_stack else take(found, 0)


def _guess(model: Model, inputs: PyTree) -> Array:
    """For an input of a stream, which has no other step: 1, or 0.5 where 1 is a pole."""
    x, key = zeros(signature(model, inputs).state), jax.random.key(0)

    def fails(guess: Array) -> Array:
        def filled(a: Any) -> Array:
            return jnp.where(jnp.isnan(a), guess, a) if is_float(a) else a

        u = jax.tree.map(filled, take(inputs, 0))
        seen = Step(at_step(model, 0), jnp.asarray(0), None, u).observation(x)
        return _any(jax.tree.map(lambda a: ~jnp.isfinite(a), seen._influence(key)))

    at_one, at_half = jax.vmap(fails)(jnp.array([1, 0.5]))
    return jnp.where(at_one & ~at_half, 0.5, 1)


def _any(tree: PyTree) -> Array:
    return jnp.any(jnp.array([leaf.any() for leaf in jax.tree.leaves(tree)]))
