"""A panel on the host, with its series grouped by length."""

from typing import Any

import jax
import numpy as np

from smcjax.core.batched import Batched
from smcjax.core.checks import match_series
from smcjax.core.model import Model
from smcjax.core.series import Series
from smcjax.core.types import PyTree, take

_WORTH_COMPILING = 50_000  # steps of padding that cost about as much as one more program
_STEPS_CHECKED = 2**18


class Data:
    """
    Attributes:
        order: the positions, longest series first.
        widths: the length to which each series is padded.
    """

    def __init__(self, stack: Series) -> None:
        self.stack: Series = jax.tree.map(np.asarray, stack)
        self.lengths = np.asarray(stack.length)
        self.order: list[int] = np.argsort(-self.lengths, kind="stable").tolist()
        self.widths = padded_lengths(self.lengths)
        self._with_padding = set(self.widths[self.lengths < self.widths].tolist())

    def __len__(self) -> int:
        return len(self.lengths)

    def padded(self, position: int) -> Series:
        """One series, with the shapes of all in its group."""
        width = int(self.widths[position])
        length = self.lengths[position] if width in self._with_padding else None
        return self._cut(position, width)._replace(length=length)

    def batched(self, positions: np.ndarray) -> Series:
        """The same for the current batch, whose series are in one group."""
        width = int(self.widths[positions[0]])
        length = self.lengths[positions] if width in self._with_padding else None
        return jax.tree.map(Batched, self._cut(positions, width)._replace(length=length))

    def num_beyond(self, count: int) -> np.ndarray:
        """Each series' observations, without its first `count`."""

        def of_block(block: PyTree) -> Any:
            return sum(
                (~np.isnan(a)).reshape(len(a), -1).sum(axis=1) for a in jax.tree.leaves(block)
            )

        counts = [of_block(take(self.stack.y, block)) for block in self._blocks()]
        return np.maximum(np.concatenate(counts) - count, 0)

    def own(self, position: int) -> Series:
        """One series at its own length."""
        return self._cut(position, self.lengths[position])

    def matched(self, model: Model) -> "Data":
        """As `match_series`, a block at a time, since its checks copy what they are given."""
        if any(np.isnan(a).any() for a in jax.tree.leaves(self.stack.inputs)):
            return Data(match_series(model, self.stack))
        try:
            for rows in self._blocks():
                block = match_series(model, take(self.stack, rows))
        except ValueError:
            block = match_series(model, self.stack)  # which names the series by its own position
        y = jax.tree.map(lambda a, b: a.reshape(len(a), *b.shape[1:]), self.stack.y, block.y)
        return Data(self.stack._replace(y=y))

    def _blocks(self) -> list[slice]:
        size = max(_STEPS_CHECKED // self.stack.num_steps, 1)
        return [slice(begin, begin + size) for begin in range(0, len(self), size)]

    def _cut(self, position: Any, length: int) -> Series:
        return take(self.stack._replace(length=None), (position, slice(length)))


def padded_lengths(lengths: np.ndarray) -> np.ndarray:
    """From the longest down, a group begins where lengths have halved, if it repays compiling."""
    widths, width = np.full_like(lengths, lengths.max()), lengths.max()
    distinct, counts = np.unique(lengths, return_counts=True)
    for length, num_left in zip(distinct[::-1], np.cumsum(counts)[::-1], strict=True):
        if 2 * length <= width and int(width - length) * num_left > _WORTH_COMPILING:
            widths[lengths <= length] = width = length
    return widths
