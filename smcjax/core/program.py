"""Compiled programs: a bounded cache of them, and compiling several side by side.

A `program` is a function under `jit`. A `staged` function only passes values between programs, so
on the host each of its programs compiles by itself, and can serve other callers too. Either takes

- values, and runs;
- tracers, and becomes part of the caller's program;
- shapes, starts to compile in the background, and returns the shapes of its result;
- `Batched` values, and runs on each of their series.
"""

import concurrent.futures
import functools
import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np

from smcjax.core import batched, chunks
from smcjax.core.control import on_device, on_host
from smcjax.core.platform import setting, with_settings
from smcjax.core.types import PyTree, is_concrete

Function = TypeVar("Function", bound=Callable[..., Any])

MOST_PROGRAMS = 128  # each kernel of each takes memory mappings, of which Linux allows 65,530
_compilers = concurrent.futures.ThreadPoolExecutor(thread_name_prefix="smcjax-compile")


class _Program:
    """A function for one layout of its arguments. JAX frees its code when this is dropped."""

    def __init__(self, function: Callable[..., PyTree], structure: Any, *leaves: Any) -> None:
        @functools.wraps(function)
        def of_arrays(*arrays: Any) -> PyTree:
            given = iter(arrays)
            filled = [next(given) if kind is _ARRAY else value for kind, value in leaves[1:]]
            args, kwargs = structure.unflatten(filled)
            with jax.default_matmul_precision("highest"):  # for the products in a user's model too
                return function(*args, **kwargs)

        del of_arrays.__wrapped__
        self._jitted = jax.jit(of_arrays)
        self._compiling: concurrent.futures.Future[None] | None = None
        self._shapes: PyTree = None
        self._chunked: dict[chunks.Placement, chunks.Chunked] = {}

    def chunked(self, arrays: list[Any], where: chunks.Placement) -> chunks.Chunked:
        if where not in self._chunked:
            shapes = list(map(_shape, arrays))
            self._chunked[where] = chunks.Chunked(self._jitted, shapes, where, _compilers)
        return self._chunked[where]

    def __call__(self, arrays: list[Any]) -> PyTree:
        if jax.ShapeDtypeStruct in map(type, arrays):
            return self._ahead(arrays)
        if self._compiling is not None:
            self._compiling.result()
        if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            arrays = on_device(arrays)  # a user's model still gets JAX's arrays
        return self._jitted(*arrays)

    def _ahead(self, arrays: list[Any]) -> PyTree:
        if self._compiling is None:
            lowered = self._jitted.lower(*map(_shape, arrays))
            self._shapes = jax.tree.map(_shape, lowered.out_info)
            self._compiling = _compilers.submit(with_settings(_compile), lowered)
        return self._shapes


_ARRAY = object()
_program_for = functools.lru_cache(MOST_PROGRAMS)(_Program)
_with_host_keys = functools.lru_cache(MOST_PROGRAMS)(chunks.with_host_keys)
_tracing = threading.RLock()  # so that two threads of a batch do not compile the same program


def program(function: Function) -> Function:
    """`jit`, where every leaf that is not an array, such as an `int` or a `str`, is static."""
    if getattr(function, "_program", None) is function:
        return function

    @functools.wraps(function)
    def call(*args: PyTree, **kwargs: PyTree) -> PyTree:
        arrays, layout = _split((args, kwargs))
        if where := _placement(arrays):
            with _tracing:
                chunked = _program_for(_with_host_keys(function), *layout).chunked(arrays, where)
            return chunked.results if is_abstract(arrays) else chunked(arrays, where)
        return _program_for(function, *layout)(arrays)

    call._program = call  # type: ignore[attr-defined]
    return cast(Function, call)


def is_on_batch(tree: PyTree) -> bool:
    """Whether these are the values of a batch, or their shapes. Stages would each copy its data."""
    return bool(batched.size() and _placement(jax.tree.leaves(tree)))


def staged(function: Function) -> Function:
    """Before it first runs on the host, start to compile all the programs that it usually calls.

    Outside those it may only rearrange pytrees and use `control.cond`, since it is given shapes.
    """

    @functools.wraps(function)
    def call(*args: PyTree, **kwargs: PyTree) -> PyTree:
        compile_ahead(function, *args, **kwargs)
        return function(*args, **kwargs)

    return cast(Function, call)


def compile_ahead(function: Callable[..., PyTree], *args: PyTree, **kwargs: PyTree) -> None:
    """Call a function on the shapes of these values, unless that has been done."""
    arrays, layout = _split((args, kwargs))
    layout = *layout, _placement(arrays)
    if is_concrete(arrays) and not is_abstract(arrays) and not _rehearsed(function, *layout):
        shapes = jax.tree.map(lambda a: _shape(a) if _is_array(a) else a, (args, kwargs))
        function(*shapes[0], **shapes[1])
        _rehearsed(function, *layout).append(True)


def is_abstract(tree: PyTree) -> bool:
    """Whether these are only shapes, for compiling ahead."""
    return jax.ShapeDtypeStruct in map(type, jax.tree.leaves(tree))


def now(function: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """A program's value as NumPy arrays, for concrete arguments, even under a caller's `jit`."""
    result = function(*args)
    if not is_concrete(result):  # a new thread is outside every trace
        result = _compilers.submit(with_settings(function), *args).result()
    return on_host(result)


def clear_programs() -> None:
    _program_for.cache_clear()
    _rehearsed.cache_clear()


@functools.lru_cache(MOST_PROGRAMS // 4)
def _rehearsed(*key: Any) -> list[bool]:
    return []


def _placement(leaves: list[Any]) -> chunks.Placement | None:
    if not (count := batched.size()):
        return None
    is_many = count == 1 or {batched.Batched, jax.ShapeDtypeStruct} & set(map(type, leaves))
    return chunks.placement.get() if is_many and is_concrete(leaves) else None


def _split(tree: PyTree) -> tuple[list[Any], tuple[Any, ...]]:
    """The arrays, and all else that tracing can see."""
    leaves, structure = jax.tree.flatten(tree)
    arrays, is_double = list(filter(_is_array, leaves)), jax.enable_x64.value
    kinds = [
        (_ARRAY, (a.shape, _canonical(a.dtype, is_double))) if _is_array(a) else (type(a), a)
        for a in leaves
    ]
    return arrays, (structure, setting(), *kinds)


def _is_array(leaf: Any) -> bool:
    return hasattr(leaf, "shape")


@functools.cache
def _canonical(dtype: Any, is_double: bool) -> Any:
    return jax.dtypes.canonicalize_dtype(dtype) if isinstance(dtype, np.dtype) else dtype


def _shape(array: Any) -> jax.ShapeDtypeStruct:
    is_weak = getattr(array, "weak_type", False)
    dtype = _canonical(array.dtype, jax.enable_x64.value)
    return jax.ShapeDtypeStruct(array.shape, dtype, weak_type=is_weak)


def _compile(lowered: Any) -> None:
    lowered.compile()
