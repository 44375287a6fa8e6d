"""One pass over a panel's series, shared among the processes, with a progress bar."""

import dataclasses
import itertools
import operator
import time
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from tqdm import tqdm

from smcjax.learn.batch.columns import AnyRow, from_columns, to_columns
from smcjax.learn.batch.driver import drive
from smcjax.learn.batch.hosts import Hosts
from smcjax.learn.batch.program import Placement
from smcjax.learn.task import Task

_SECONDS_BETWEEN_EXCHANGES = 5.0


@dataclasses.dataclass(frozen=True)
class Sweeper:
    hosts: Hosts
    placement: Placement
    progress: bool | None

    def sweep(
        self,
        task_of: Callable[[int], Task[AnyRow]],
        kind: type[AnyRow],
        positions: Sequence[int],
        title: str,
        num_done: int = 0,
    ) -> Iterator[list[AnyRow]]:
        """The result of the task of each position, a few at a time, in every process."""
        disable = self.hosts.rank > 0 or (None if self.progress is None else not self.progress)
        total = num_done + len(positions)
        own = drive(map(task_of, self.hosts.share(positions)), self.placement)
        with tqdm(
            desc=title, total=total, initial=num_done, unit=" series", disable=disable, leave=False
        ) as bar:
            for rows in own if self.hosts.is_alone else self._pooled(own, kind):
                bar.update(len(rows))
                yield rows

    def gather(
        self,
        task_of: Callable[[int], Task[AnyRow]],
        kind: type[AnyRow],
        positions: Sequence[int],
        title: str,
    ) -> list[AnyRow]:
        """All the results, by position."""
        rows = itertools.chain.from_iterable(self.sweep(task_of, kind, positions, title))
        return sorted(rows, key=operator.attrgetter("position"))

    def _pooled(self, own: Iterator[list[AnyRow]], kind: type[AnyRow]) -> Iterator[list[AnyRow]]:
        """Every process makes the same number of exchanges: it goes on until all are done."""
        while True:
            rows, is_done, due = [], True, time.monotonic() + _SECONDS_BETWEEN_EXCHANGES
            for some in own:
                rows += some
                if time.monotonic() > due:
                    is_done = False
                    break
            messages = self.hosts.exchange({**to_columns(rows), "is_done": np.array(is_done)})
            yield [row for message in messages for row in from_columns(kind, message)]
            if all(message["is_done"] for message in messages):
                return
