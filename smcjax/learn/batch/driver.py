"""Many tasks at once: their calls of the same function are made together, as one batch."""

import collections
from collections.abc import Callable, Iterable
from typing import Any

from smcjax.core import batched
from smcjax.core.program import program
from smcjax.core.tracing import layout
from smcjax.core.types import PyTree
from smcjax.learn.loop import restarted
from smcjax.learn.state import run_steps, start
from smcjax.learn.task import Result, Task


def drive(tasks: Iterable[Task[Result]]) -> list[Result]:
    """The results, in the order in which the tasks end."""
    waiting: dict[Any, list[tuple[Task[Result], PyTree]]] = collections.defaultdict(list)
    ended = []

    def resume(task: Task[Result], answer: PyTree) -> None:
        try:
            function, arguments = task.send(answer)
        except StopIteration as end:
            ended.append(end.value)
        else:
            waiting[function, layout(arguments)].append((task, arguments))

    for task in tasks:
        resume(task, None)
    while waiting:
        kind = max(waiting, key=lambda kind: (kind[0] is not run_steps, len(waiting[kind])))
        callers, calls = zip(*waiting.pop(kind), strict=True)
        with batched.batch(len(calls)):
            stacked = call(kind[0], *batched.stacked(calls))
            answers = [batched.row(stacked, i) for i in range(len(calls))]
        for task, answer in zip(callers, answers, strict=True):
            resume(task, answer)
    return ended


def call(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """A task's call, with `Batched` arguments. It is compiled whole unless it can take those."""
    if function in (start, restarted):
        optimizer = arguments[0] if function is start else arguments[0]._optimizer
        return (function if optimizer.takes_batches else program(function))(*arguments)
    return (function if function is run_steps else program(function))(*arguments)
