"""One pass over a panel's series, in groups, shared among threads and processes, with a bar.

A compiled program releases Python's lock, so a thread for each core uses the whole CPU.
"""

import concurrent.futures
import dataclasses
import math
import operator
import queue
import threading
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from smcjax.core.chunks import Placement, placed
from smcjax.core.platform import is_accelerator, num_cores, with_settings
from smcjax.learn.batch import columns
from smcjax.learn.batch.columns import AnyRow, Columns
from smcjax.learn.batch.driver import drive
from smcjax.learn.batch.hosts import Hosts
from smcjax.learn.batch.problem import Problem
from smcjax.learn.task import Task

_SECONDS_BETWEEN_EXCHANGES = 5.0
_STEPS, _SLOW_STEPS = 2**18, 2**13  # in a CPU's group: enough to hide the cost of its control
_WORTH_COMPILING = 200_000  # series × entries of a Hessian × cores that wait for the host's control
_SIDE_BY_SIDE = 4096  # the widest chunk that is of any use
_BYTES, _BYTES_AN_ENTRY = 2**28, 400  # of a group's control, and of that for an entry of a Hessian

Work = Callable[[np.ndarray], Columns]


@dataclasses.dataclass(frozen=True)
class Sweeper:
    problem: Problem
    hosts: Hosts
    chunk_size: int | None
    progress: bool | None

    def sweep(
        self, work: Work, kind: Any, positions: Sequence[int], title: str, num_done: int = 0
    ) -> Generator[Columns, None, None]:
        """The rows of each group of positions as it ends, in every process."""
        disable = self.hosts.rank > 0 or (None if self.progress is None else not self.progress)
        total = num_done + len(positions)
        own = self._in_threads(work, np.array(self.hosts.share(positions), int))
        with tqdm(
            desc=title, total=total, initial=num_done, unit=" series", disable=disable, leave=False
        ) as bar:
            try:
                for rows in own if self.hosts.is_alone else self._pooled(own, kind):
                    bar.update(columns.count(rows))
                    yield rows
            finally:
                own.close()

    def gather(
        self,
        task_of: Callable[[int], Task[AnyRow]],
        kind: type[AnyRow],
        positions: Sequence[int],
        title: str,
    ) -> list[AnyRow]:
        """The result of the task of each position, by position."""

        def work(group: np.ndarray) -> Columns:
            return columns.to_columns(drive(map(task_of, group.tolist())))

        rows = columns.from_columns(kind, columns.joined(self.sweep(work, kind, positions, title)))
        return sorted(rows, key=operator.attrgetter("position"))

    def _in_threads(self, work: Work, positions: np.ndarray) -> Any:
        stop, idle = threading.Event(), queue.SimpleQueue[Placement]()
        devices, width = self._workers()
        load = len(positions) * self.problem.size**2 * len(devices)
        compiles_control = width > 0 or load > _WORTH_COMPILING

        def spare_cores() -> int:
            return 1 if width else len(devices) // max(len(devices) - idle.qsize(), 1)

        def run(group: np.ndarray) -> Columns:
            where = idle.get()
            try:
                with placed(where), np.errstate(all="ignore"):
                    return work(group)
            finally:
                idle.put(where)

        for device in devices:
            idle.put(Placement(device, width, compiles_control, spare_cores, stop))
        pool = concurrent.futures.ThreadPoolExecutor(len(devices), "smcjax-batch")
        try:
            groups = self._groups(positions, len(devices), width)
            futures = (pool.submit(with_settings(run), group) for group in groups)
            yield from map(
                concurrent.futures.Future.result, concurrent.futures.as_completed(futures)
            )
        finally:
            stop.set()
            pool.shutdown(wait=False, cancel_futures=True)

    def _workers(self) -> tuple[list[Any], int]:
        """A device for each thread, and how many series run side by side on it, or 0."""
        devices = self.hosts.local
        if not is_accelerator(devices[0]):  # a CPU's devices are all the same cores
            share = len(devices) / jax.local_device_count(devices[0].platform)
            return [devices[0]] * math.ceil(share * num_cores()), 0
        count = len(self.hosts.share(self.problem.data.order)) / len(devices)
        width = min(2 ** math.ceil(math.log2(max(count, 1))), _SIDE_BY_SIDE)
        return 2 * [*devices], self.chunk_size or width  # one thread reads while another runs

    def _groups(self, positions: np.ndarray, num_threads: int, width: int) -> Iterator[np.ndarray]:
        """Of equal sizes, and enough for all the threads unless they would be very small."""
        problem, lengths = self.problem, self.problem.data.widths[positions]
        room = max(_BYTES // (_BYTES_AN_ENTRY * problem.size**2), 1)
        for length in np.unique(lengths)[::-1]:
            own, is_slow = positions[lengths == length], problem.method.is_random
            is_slow |= problem.method.approximation is not None
            most = min(
                width or np.clip((_SLOW_STEPS if is_slow else _STEPS) // length, 1, 2048), room
            )
            count = math.ceil(len(own) / (self.chunk_size or most))
            if not width:
                rounded = num_threads * math.ceil(count / num_threads)
                count = max(count, min(rounded, len(own) // max(most // (8 if is_slow else 4), 1)))
            yield from np.array_split(own, count)

    def _pooled(self, own: Iterator[Columns], kind: Any) -> Iterator[Columns]:
        """Every process makes the same number of exchanges: it goes on until all are done."""
        while True:
            blocks, is_done, due = [], True, time.monotonic() + _SECONDS_BETWEEN_EXCHANGES
            for block in own:
                blocks.append(block)
                if time.monotonic() > due:
                    is_done = False
                    break
            plain = columns.as_plain(columns.joined(blocks))
            messages = self.hosts.exchange({**plain, "is_done": np.array(is_done)})
            yield columns.joined(columns.from_plain(message, kind) for message in messages)
            if all(message["is_done"] for message in messages):
                return
