"""A panel on the host, with its series grouped by length."""

import jax
import numpy as np

from smcjax.core.checks import match_series
from smcjax.core.model import Model
from smcjax.core.series import Series
from smcjax.core.types import take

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

    def own(self, position: int) -> Series:
        """One series at its own length."""
        return self._cut(position, self.lengths[position])

    def matched(self, model: Model) -> "Data":
        """As `match_series`, a block at a time, since its checks copy what they are given."""
        if any(np.isnan(a).any() for a in jax.tree.leaves(self.stack.inputs)):
            return Data(match_series(model, self.stack))
        size = max(_STEPS_CHECKED // self.stack.num_steps, 1)
        try:
            for begin in range(0, len(self), size):
                block = match_series(model, take(self.stack, slice(begin, begin + size)))
        except ValueError:
            block = match_series(model, self.stack)  # which names the series by its own position
        y = jax.tree.map(lambda a, b: a.reshape(len(a), *b.shape[1:]), self.stack.y, block.y)
        return Data(self.stack._replace(y=y))

    def _cut(self, position: int, length: int) -> Series:
        return take(self.stack._replace(length=None), (position, slice(length)))


def padded_lengths(lengths: np.ndarray) -> np.ndarray:
    """From the longest down, a group begins where lengths have halved, if it repays compiling."""
    widths, width = np.empty_like(lengths), lengths.max()
    for rank, position in enumerate(np.argsort(-lengths, kind="stable")):
        length = lengths[position]
        saving = int(width - length) * (len(lengths) - rank)
        if 2 * length <= width and saving > _WORTH_COMPILING:
            width = length
        widths[position] = width
    return widths
