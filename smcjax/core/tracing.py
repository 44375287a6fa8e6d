"""Learning about a function's structure by tracing it, without running or compiling it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from smcjax.core.platform import Setting, setting
from smcjax.core.types import PyTree

Fact = TypeVar("Fact")


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class _Box:
    content: Any


def layout(tree: PyTree) -> tuple[Any, tuple[Any, ...]]:
    """The structure, and each leaf's shape and type: hashable, and all that tracing can see."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((a.shape, a.dtype) for a in leaves)


def by_shape(analyse: Callable[..., Fact]) -> Callable[..., Fact]:
    """Run `analyse` on abstract arguments, once for each structure and set of shapes.

    It must return plain Python facts, and no traced value.
    """

    @functools.lru_cache(maxsize=1024)
    def find(structure: Any, shapes: tuple[Any, ...], _: Setting) -> Fact:
        args = structure.unflatten(jax.ShapeDtypeStruct(*shape) for shape in shapes)
        with jax.default_matmul_precision("highest"):  # as in a program, whose traces it shares
            return jax.eval_shape(lambda *args: _Box(analyse(*args)), *args).content

    @functools.wraps(analyse)
    def cached(*args: PyTree) -> Fact:
        return find(*layout(args), setting())

    return cached


def depends_on(function: Callable[[PyTree], PyTree], argument: PyTree) -> bool:
    """Whether any data flows from the argument to the result."""
    batch = jax.tree.map(lambda a: jax.ShapeDtypeStruct((1, *a.shape), a.dtype), argument)
    try:
        jax.eval_shape(jax.vmap(function, out_axes=None), batch)
    except ValueError as error:  # vmap refuses to leave a result that varies unbatched
        if "out_axes" not in str(error):
            raise
        return True
    return False


def has_constant_jacobian(function: Callable[[PyTree], PyTree], argument: PyTree) -> bool:
    """Whether the function is affine, apart from any jumps such as `sign` and `floor` make."""

    def slope(point: PyTree) -> PyTree:
        return jax.jvp(function, (point,), (zeros(argument),))[1]

    return not depends_on(slope, argument)


def zeros(shapes: PyTree) -> PyTree:
    return jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)
