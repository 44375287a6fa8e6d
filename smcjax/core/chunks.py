"""A program for one series, run on each series of a batch, a chunk of them in each call."""

import concurrent.futures
import contextlib
import contextvars
import dataclasses
import functools
import math
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax.core import batched
from smcjax.core.memory import memory_size, num_bytes
from smcjax.core.platform import (
    default_device,
    is_accelerator,
    num_cores,
    side_by_side,
    with_settings,
)
from smcjax.core.tracing import zeros
from smcjax.core.types import PyTree

_IN_TURN, _BYTES_IN_TURN = 64, 2**19  # a CPU's widest chunk, whose spare rows cost only copying
_SIDE_BY_SIDE = 512
_MEMORY_SHARE = 0.2  # beside whatever else the device holds
_WORTH_SHARING = 2e-3  # seconds
_helpers = concurrent.futures.ThreadPoolExecutor(thread_name_prefix="smcjax-chunk")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class HostKey:
    """A key as plain numbers, which NumPy can stack."""

    data: Any
    kind: Any = dataclasses.field(metadata={"static": True})

    @staticmethod
    def of(key: Array) -> "HostKey":
        return HostKey(data=jax.random.key_data(key), kind=jax.random.key_impl(key))

    def typed(self) -> Array:
        return jax.random.wrap_key_data(self.data, impl=self.kind)


@dataclasses.dataclass(frozen=True)
class Placement:
    """Where a thread's chunks run.

    Attributes:
        width: the most series that run side by side, under `vmap`. With 0 they run in turn, which
            is faster on a CPU, and lets each stop when it is done.
        compiles_control: whether an optimiser's decisions are compiled with its kernels.
        num_cores: how many the thread may use now.
        stop: once it is set, the next chunk raises `KeyboardInterrupt`.
    """

    device: Any
    width: int = 0
    compiles_control: bool = dataclasses.field(default=True, compare=False)
    num_cores: Callable[[], int] = dataclasses.field(default=lambda: 1, compare=False)
    stop: threading.Event = dataclasses.field(default_factory=threading.Event, compare=False)


placement: contextvars.ContextVar[Placement | None] = contextvars.ContextVar("at", default=None)


@contextlib.contextmanager
def placed(where: Placement) -> Iterator[None]:
    """Chunks are compiled for the default device. Naming it needlessly would trace all again.

    They are compiled even if `jit` is disabled, which would only unroll their loops.
    """
    token, is_default = placement.set(where), where.device == default_device()
    device = contextlib.nullcontext() if is_default else jax.default_device(where.device)
    try:
        with device, jax.disable_jit(False):
            yield
    finally:
        placement.reset(token)


def whole_machine() -> contextlib.AbstractContextManager[None]:
    """For a batch outside `fit_batch`: the default device, with all the cores of a CPU."""
    if is_accelerator():
        return placed(Placement(default_device(), _SIDE_BY_SIDE))
    return placed(Placement(default_device(), num_cores=num_cores))


def over_chunk(function: Callable[..., PyTree], is_vectorized: bool) -> Callable[..., PyTree]:
    """From stacked arguments, and which rows are wanted, to the stacked results."""

    def if_wanted(row: tuple[PyTree, Array]) -> PyTree:
        arguments, is_wanted = row
        blank = zeros(jax.eval_shape(function, *arguments))
        return jax.lax.cond(is_wanted, lambda: function(*arguments), lambda: blank)

    def together(arguments: PyTree, _: Array) -> PyTree:
        with side_by_side():
            return jax.vmap(function)(*arguments)

    return together if is_vectorized else lambda *rows: jax.lax.map(if_wanted, rows)


def with_host_keys(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """The function with a `HostKey` for each key that it takes or returns."""

    def is_key(leaf: Any) -> bool:
        return jax.dtypes.issubdtype(jnp.asarray(leaf).dtype, jax.dtypes.prng_key)

    @functools.wraps(function)
    def call(*args: PyTree, **kwargs: PyTree) -> PyTree:
        is_host = HostKey.__instancecheck__
        typed = jax.tree.map(
            lambda a: a.typed() if is_host(a) else a, (args, kwargs), is_leaf=is_host
        )
        result = function(*typed[0], **typed[1])
        return jax.tree.map(lambda a: HostKey.of(a) if is_key(a) else a, result)

    return call


class Chunked:
    """A jitted function of arrays with these shapes. Any thread may call it."""

    def __init__(
        self,
        function: Any,
        shapes: list[jax.ShapeDtypeStruct],
        where: Placement,
        compilers: concurrent.futures.Executor,
    ) -> None:
        self._function, self._shapes, self._where = function, shapes, where
        self._seconds = math.inf  # for one series, in the last call
        with batched.batch(0), side_by_side() if where.width else contextlib.nullcontext():
            self.results = jax.eval_shape(function, *shapes)
        self._structure = jax.tree.structure(self.results)
        in_turn = _BYTES_IN_TURN // max(num_bytes((shapes, self.results)), 1)
        self._width = where.width or min(max(in_turn, 1), _IN_TURN)
        self._compiled = compilers.submit(with_settings(self._compile), self._lower())

    def __call__(self, arrays: list[Any], where: Placement) -> PyTree:
        compiled, count = self._compiled.result(), batched.size()
        columns = [batched.rows_of(a) for a in arrays]
        cores = where.num_cores() if count * self._seconds > _WORTH_SHARING else 1
        length = min(self._width, math.ceil(count / cores))

        def run(begin: int) -> list[np.ndarray]:
            if where.stop.is_set():
                raise KeyboardInterrupt
            wanted, rows = min(length, count - begin), np.arange(self._width)
            # Spare rows repeat real ones, so that under `vmap` they end no later.
            index = slice(begin, begin + wanted) if wanted == len(rows) else begin + rows % wanted
            pairs = zip(columns, self._shapes, strict=True)
            found = compiled([np.asarray(a[index], b.dtype) for a, b in pairs], rows < wanted)
            return [np.asarray(leaf)[:wanted] for leaf in jax.tree.leaves(found)]

        began, begins = time.perf_counter(), range(0, count, length)
        is_shared = cores > 1 and len(begins) > 1
        chunks = list(_helpers.map(with_settings(run), begins) if is_shared else map(run, begins))
        self._seconds = (time.perf_counter() - began) * min(cores, len(begins)) / count
        leaves = (batched.Batched(np.concatenate(a)) for a in zip(*chunks, strict=True))
        return jax.tree.unflatten(self._structure, batched.plain_if_alone(list(leaves)))

    def _lower(self) -> Any:
        def stacked(shape: tuple[int, ...], dtype: Any) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct((self._width, *shape), dtype)

        chunk = over_chunk(self._function, bool(self._where.width))
        chunk.__name__ = self._function.__name__
        return jax.jit(chunk).lower(
            [stacked(a.shape, a.dtype) for a in self._shapes], stacked((), bool)
        )

    def _compile(self, lowered: Any) -> Any:
        """At the widest chunk that fits in memory, by the compiler's own account."""
        limit = (self._where.device.memory_stats() or {}).get("bytes_limit") or memory_size()
        while True:
            compiled = lowered.compile()
            if not self._where.width or self._width == 1:
                return compiled
            account, parts = compiled.memory_analysis(), ("argument", "output", "temp")
            needed = sum(getattr(account, f"{part}_size_in_bytes", 0) for part in parts)
            if needed <= _MEMORY_SHARE * limit:
                return compiled
            self._width = max(int(0.9 * self._width * _MEMORY_SHARE * limit / needed), 1)
            lowered = self._lower()
