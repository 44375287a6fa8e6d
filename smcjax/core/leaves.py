"""The arrays inside a model: their names, their roles, and whether their values are valid."""

import dataclasses
import functools
import operator
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax.core.batched import Batched
from smcjax.core.constraints import Constraint, covariance, real
from smcjax.core.control import namespace, on_device, on_host
from smcjax.core.linalg import symmetrize
from smcjax.core.record import Record, Role, role_of, suggest
from smcjax.core.types import PyTree, is_concrete, is_float


class Leaf(NamedTuple):
    """One array of a model, with its dotted name."""

    name: str
    value: Array
    constraint: Constraint
    per_step: bool
    fitted: bool


def named_leaves(model: PyTree) -> list[Leaf]:
    """Every leaf, in the order of `jax.tree.leaves`."""
    values, structure = jax.tree.flatten(model)
    roles = _roles(structure, tuple((a.ndim, a.dtype) for a in values))
    return [Leaf(a.name, value, *a[2:]) for a, value in zip(roles, values, strict=True)]


@functools.lru_cache(maxsize=1024)
def _roles(structure: Any, kinds: tuple[tuple[int, Any], ...]) -> list[Leaf]:
    model = structure.unflatten(jax.ShapeDtypeStruct(rank * [1], dtype) for rank, dtype in kinds)
    return list(_walk(model, (), Role()))


def _walk(node: PyTree, path: tuple[str, ...], outer: Role) -> Iterator[Leaf]:
    if isinstance(node, Record):
        for name in node._dynamic:
            role = role_of(node.__dataclass_fields__[name])
            role = dataclasses.replace(
                role, fixed=role.fixed or outer.fixed, per_step=role.per_step or outer.per_step
            )
            below = path if name.startswith("_") else (*path, name)
            yield from _walk(getattr(node, name), below, role)
        return
    for keys, child in jax.tree.leaves_with_path(node, lambda x: isinstance(x, Record)):
        below = (*path, *(jax.tree_util.keystr((key,), simple=True) for key in keys))
        if isinstance(child, Record):
            yield from _walk(child, below, outer)
            continue
        per_step = outer.per_step or (outer.step_rank is not None and child.ndim > outer.step_rank)
        fitted = is_float(child) and not (outer.fixed or per_step)
        yield Leaf(".".join(below), child, outer.constraint, per_step, fitted)


def with_leaves(model: PyTree, values: list[Any]) -> Any:
    return jax.tree.unflatten(jax.tree.structure(model), values)


def with_named(model: PyTree, values: Mapping[str, Any]) -> Any:
    """The model with some leaves replaced, by dotted name. Nothing is checked but the names."""
    xp, leaves = namespace(model, values), {leaf.name: leaf.value for leaf in named_leaves(model)}
    for name, value in values.items():
        if name not in leaves:
            owner = type(model).__name__
            raise ValueError(f"{owner} has no parameter {name!r}. {suggest(name, leaves)}")
        leaves[name] = xp.asarray(value, leaves[name].dtype).reshape(leaves[name].shape)
    return with_leaves(model, list(leaves.values()))


def at_step(model: PyTree, t: Array | int) -> Any:
    """The model as its methods see it at step t: one row of each per-step field."""
    leaves = named_leaves(model)
    if not any(leaf.per_step for leaf in leaves):
        return model
    return with_leaves(model, [leaf.value[t] if leaf.per_step else leaf.value for leaf in leaves])


def check_values(model: PyTree) -> None:
    """Raise if a concrete leaf breaks its constraint."""
    for leaf in named_leaves(model):
        if is_float(leaf.value) and is_concrete(leaf.value):
            value = on_host(leaf.value)
            if not leaf.constraint.holds(value, np):
                found = " ".join(np.array2string(value, threshold=16, separator=", ").split())
                raise ValueError(
                    f"{type(model).__name__}.{leaf.name} is {found}, but must be "
                    f"{leaf.constraint.description}. Give it such a value."
                )


def is_valid(model: PyTree) -> Array:
    """As `check_values`, but a boolean, and so also for traced values."""
    xp = namespace(model)
    leaves = named_leaves(jax.lax.stop_gradient(model) if xp is jnp else on_host(model))
    holds = [leaf.constraint.holds(leaf.value, xp) for leaf in leaves if is_float(leaf.value)]
    return functools.reduce(operator.and_, holds, xp.asarray(True))


def with_symmetric_covariances(model: PyTree) -> Any:
    """The same model, through which gradients of covariances come out symmetric."""
    return with_leaves(
        model,
        [
            symmetrize(value) if constraint == covariance and value.ndim >= 2 else value
            for _, value, constraint, *_ in named_leaves(model)
        ],
    )


def is_bounded(leaf: Leaf) -> bool:
    return leaf.constraint != real


def is_numeric_list(node: Any) -> bool:
    """Whether this is a plain list or tuple, nested or not, of scalars."""
    if type(node) not in (list, tuple):
        return False
    scalars = (int, float, np.number, np.bool_, np.ndarray, jax.Array)
    return all(is_numeric_list(x) or (isinstance(x, scalars) and np.ndim(x) == 0) for x in node)


def as_parameter(name: str, value: Any) -> PyTree:
    """Turn the numbers, numeric lists and arrays in a pytree into arrays of JAX's float type."""

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, Batched):
            return leaf.astype(jnp.result_type(float))
        try:
            array = np.asarray(leaf) if is_concrete(leaf) else jnp.asarray(leaf)
            if isinstance(leaf, str) or np.iscomplexobj(array) or np.ma.is_masked(leaf):
                raise TypeError
            return on_device(array.astype(bool if array.dtype == bool else jnp.result_type(float)))
        except (TypeError, ValueError, OverflowError):
            raise TypeError(
                f"{name} holds {leaf!r}, which is not a real number or a rectangular array. "
                f"Declare configuration with smc.static(...)."
            ) from None

    return jax.tree.map(convert, value, is_leaf=is_numeric_list)
