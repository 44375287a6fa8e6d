"""A small table of results, which prints by itself and needs no pandas."""

import dataclasses
import textwrap
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from smcjax.core.frames import require_pandas
from smcjax.core.record import suggest


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Table:
    """`table[column]` is an array, with an entry for each of `names`."""

    names: tuple[Hashable, ...]
    _columns: Mapping[str, np.ndarray]
    _notes: tuple[str, ...] = ()

    def __getitem__(self, column: str) -> np.ndarray:
        if column not in self._columns:
            raise KeyError(f"There is no column {column!r}. {suggest(str(column), self._columns)}")
        return self._columns[column]

    def to_pandas(self) -> Any:
        """The same as a DataFrame."""
        return require_pandas().DataFrame(dict(self._columns), list(self.names))

    def __repr__(self) -> str:
        names = [
            "",
            *(", ".join(map(str, a)) if isinstance(a, tuple) else str(a) for a in self.names),
        ]
        cells = [[title, *map(_text, a.tolist())] for title, a in self._columns.items()]
        columns = [[name.ljust(max(map(len, names))) for name in names]]
        columns += [[cell.rjust(max(map(len, own))) for cell in own] for own in cells]
        lines = "\n".join(map("  ".join, zip(*columns, strict=True)))
        return "\n\n".join([lines, *(textwrap.fill(note, 88) for note in self._notes)])


def _text(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    return "-" if np.isnan(value) else f"{value:.2f}" if 100 <= abs(value) < 1e9 else f"{value:.4g}"
