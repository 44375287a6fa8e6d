"""Many tasks at once: their calls of the same function are made together, a chunk at a time.

A task that has ended asks for nothing more, and the next series takes its place. Only a few chunks
of tasks are ever open, so memory does not grow with their number.
"""

import collections
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from smcjax.core.tracing import layout
from smcjax.core.types import PyTree
from smcjax.learn.batch.program import Placement, program_for
from smcjax.learn.task import Result, Task

_OPEN_CHUNKS, _MOST_RUNNING = 5, 4  # the devices have work queued while the host reads a chunk


def drive(tasks: Iterable[Task[Result]], placement: Placement) -> Iterator[list[Result]]:
    """Run every task. After each chunk, yields the results of those that it has ended."""
    tasks = iter(tasks)
    waiting: dict[Any, list[tuple[Task[Result], PyTree]]] = collections.defaultdict(list)
    running: collections.deque[tuple[list[Task[Result]], Callable[[], list[PyTree]]]]
    running, ended, size = collections.deque(), [], placement.width * len(placement.devices)

    def resume(task: Task[Result], answer: PyTree) -> None:
        try:
            function, arguments = task.send(answer)
        except StopIteration as end:
            ended.append(end.value)
        else:
            waiting[function, layout(arguments)].append((task, arguments))

    while True:
        num_open = sum(map(len, waiting.values())) + sum(len(chunk) for chunk, _ in running)
        new = list(itertools.islice(tasks, max(min(_OPEN_CHUNKS * size - num_open, size), 0)))
        for task in new:
            resume(task, None)
        if not (new or waiting or running):
            return
        kind: Any = max(waiting, key=lambda kind: len(waiting[kind]), default=None)
        launches = kind is not None and (len(waiting[kind]) >= size or len(running) < 2)
        if launches:
            program, queue = program_for(*kind, placement), waiting.pop(kind)
            chunk, calls = zip(*queue[: program.size], strict=True)
            if rest := queue[program.size :]:
                waiting[kind] = rest
            size = min(size, program.size)
            running.append((list(chunk), program.launch(calls)))
        if running and (len(running) == _MOST_RUNNING or not launches):
            finished, results = running.popleft()
            for task, answer in zip(finished, results(), strict=True):
                resume(task, answer)
        yield ended.copy()
        ended.clear()
