"""The threads that work on one neuron: its own, and any of the sweep's that have nothing to do.

A task that no other thread has begun is done by the one that asks for its result. So a busy pool
costs nothing, and no thread waits for work that is still in the queue.
"""

import concurrent.futures
import dataclasses
import functools
import threading
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from smcjax.core.platform import with_settings


class Task:
    def __init__(self, work: Callable[[], Any], pool: concurrent.futures.Executor | None) -> None:
        self._work = functools.cache(work)
        elsewhere = with_settings(np.errstate(**np.geterr())(work))
        self._future: Any = pool and pool.submit(elsewhere)

    def take_back(self) -> bool:
        """Whether no other thread has begun it. If so, none will."""
        return self._future is None or self._future.cancel()

    def result(self) -> Any:
        return self._work() if self.take_back() else self._future.result()


@dataclasses.dataclass(frozen=True)
class Crew:
    """Once one of `stops` is set, the next pass interrupts. `on_pass` is told of the others."""

    pool: concurrent.futures.Executor | None = None
    stops: tuple[threading.Event, ...] = ()
    on_pass: Callable[[], Any] = lambda: None

    def begin_pass(self) -> None:
        if any(stop.is_set() for stop in self.stops):
            raise KeyboardInterrupt
        self.on_pass()

    def until(self, stop: threading.Event) -> "Crew":
        return dataclasses.replace(self, stops=(*self.stops, stop))

    def aside(self, function: Callable[..., Any], *args: Any) -> Task:
        return Task(functools.partial(function, *args), self.pool)

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        tasks = [self.aside(function, item) for item in items]
        for task in tasks:
            if task.take_back():
                task.result()
        return [task.result() for task in tasks]
