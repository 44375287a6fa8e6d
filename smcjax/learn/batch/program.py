"""One function, compiled to make a chunk of calls at once on each local device."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from smcjax.core.memory import memory_size
from smcjax.core.record import Record, static
from smcjax.core.tracing import zeros
from smcjax.core.types import PyTree

_IN_TURN, _SIDE_BY_SIDE = 64, 4096  # the widest chunk that is of any use
_MEMORY_SHARE = 0.2  # several chunks are queued at once, beside whatever else the device holds
_SPLIT = PartitionSpec("series")


class HostKey(Record):
    """A key as plain numbers, which NumPy can stack."""

    data: Any
    kind: Any = static()

    @staticmethod
    def of(key: Array) -> "HostKey":
        return HostKey(data=jax.random.key_data(key), kind=jax.random.key_impl(key))

    def typed(self) -> Array:
        return jax.random.wrap_key_data(self.data, impl=self.kind)


@dataclasses.dataclass(frozen=True)
class Placement:
    """Where a process runs its chunks, and how many series each device is given at once.

    Attributes:
        is_vectorized: whether the series of a chunk run side by side, under `vmap`. On a CPU
            they run in turn, which is faster, and lets each stop when it is done.
        is_exact: whether `width` was asked for, and so may not shrink to fit in memory.
    """

    devices: tuple[Any, ...]
    is_vectorized: bool
    width: int
    is_exact: bool

    @staticmethod
    def of(
        devices: Sequence[Any], count: int, chunk_size: int | None, is_slow: bool
    ) -> "Placement":
        """For `count` series. Slow ones come in smaller chunks, so that progress is seen."""
        is_vectorized = runs_side_by_side(devices[0])
        if is_vectorized:
            width = min(2 ** math.ceil(math.log2(max(count / len(devices), 1))), _SIDE_BY_SIDE)
        else:
            width = _IN_TURN // 8 if is_slow else _IN_TURN
        return Placement(tuple(devices), is_vectorized, chunk_size or width, bool(chunk_size))


def runs_side_by_side(device: Any) -> bool:
    return device.platform != "cpu"


def over_chunk(function: Callable[..., PyTree], is_vectorized: bool) -> Callable[..., PyTree]:
    """From stacked arguments, and which rows are wanted, to the stacked results."""

    def one(arguments: PyTree) -> PyTree:
        arguments = jax.tree.map(_typed, arguments, is_leaf=lambda a: isinstance(a, HostKey))
        with jax.default_matmul_precision("highest"):
            return jax.tree.map(_untyped, function(*arguments))

    def if_wanted(row: tuple[PyTree, Array]) -> PyTree:
        arguments, is_wanted = row
        traced = jax.jit(one)
        return jax.lax.cond(is_wanted, traced, lambda a: zeros(traced.eval_shape(a)), arguments)

    if is_vectorized:
        return lambda arguments, _: jax.vmap(one)(arguments)
    return lambda *rows: jax.lax.map(if_wanted, rows)


class Program:
    """A function compiled for arguments of one `layout`, at the widest chunk that fits."""

    def __init__(self, function: Callable[..., PyTree], layout: Any, placement: Placement) -> None:
        structure, shapes = layout
        devices, width = placement.devices, placement.width
        mesh = Mesh(np.array(devices), ("series",))
        self._structure, self._sharding = structure, NamedSharding(mesh, _SPLIT)
        chunk = over_chunk(function, placement.is_vectorized)
        sharded = jax.shard_map(
            chunk, mesh=mesh, in_specs=_SPLIT, out_specs=_SPLIT, check_vma=False
        )
        # The devices of one CPU share its memory.
        room = _MEMORY_SHARE * (
            (devices[0].memory_stats() or {}).get("bytes_limit") or memory_size()
        )
        room /= len(devices) if devices[0].platform == "cpu" else 1
        while True:
            self.size = width * len(devices)
            arguments = structure.unflatten(self._stacked(*shape) for shape in shapes)
            self._compiled = jax.jit(sharded).lower(arguments, self._stacked((), bool)).compile()
            needed = _bytes_needed(self._compiled)
            if placement.is_exact or width == 1 or needed <= room:
                break
            width = max(int(0.9 * width * room / needed), 1)
        # Calls are dealt to the devices like cards, so that a short chunk is spread over all.
        self._call_of_row = np.arange(self.size).reshape(width, -1).T.ravel()

    def launch(self, calls: Sequence[PyTree]) -> Callable[[], list[PyTree]]:
        """Start at most `size` calls. The function returned waits for their results, in order."""
        count, order = len(calls), self._call_of_row
        rows = order % count  # spare rows repeat real ones, so that they end no later
        columns = zip(*map(jax.tree.leaves, calls), strict=True)
        arguments = self._structure.unflatten(np.array(column)[rows] for column in columns)
        stacked = self._compiled(arguments, order < count)

        def results() -> list[PyTree]:
            leaves, structure = jax.tree.flatten(stacked)
            wanted = np.argsort(order)[:count]
            columns = [np.asarray(leaf)[wanted] for leaf in leaves]
            return [jax.tree.unflatten(structure, row) for row in zip(*columns, strict=True)]

        return results

    def _stacked(self, shape: tuple[int, ...], dtype: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((self.size, *shape), dtype, sharding=self._sharding)


program_for = functools.lru_cache(maxsize=32)(Program)


def _bytes_needed(compiled: Any) -> int:
    """On each device, by the compiler's own account; 0 if it gives none."""
    account = compiled.memory_analysis()
    return sum(
        getattr(account, f"{part}_size_in_bytes", 0) for part in ("argument", "output", "temp")
    )


def _typed(leaf: Any) -> Any:
    return leaf.typed() if isinstance(leaf, HostKey) else leaf


def _untyped(leaf: Array) -> Any:
    is_key = jax.dtypes.issubdtype(jnp.asarray(leaf).dtype, jax.dtypes.prng_key)
    return HostKey.of(leaf) if is_key else leaf
