"""From a table and a choice of its columns to series on evenly spaced steps."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import numpy as np

from smcjax.cli.tables.clock import Clock, find_time, is_counter, read_clock
from smcjax.cli.tables.layout import TIME_NAME
from smcjax.cli.tables.options import CellError, listed, quoted, rows_named
from smcjax.cli.tables.table import Table
from smcjax.cli.tables.timeline import Timeline, find_timeline

_CODES = [-99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -99999, 999, 999.9, 9999, 99999]


@dataclasses.dataclass(frozen=True)
class Choice:
    """The flags that choose columns. `joint` makes them the channels of one series.

    With `inputs_may_lapse`, an input may be missing where an observation is.
    """

    columns: Sequence[str] = ()
    all_columns: bool = False
    joint: bool = False
    inputs: Sequence[str] = ()
    series: str | None = None
    time: str | None = None
    no_time: bool = False
    inputs_may_lapse: bool = False


@dataclasses.dataclass(frozen=True)
class Recording:
    """One series, oldest first.

    Attributes:
        y: `(T,)`, or `(T, M)` for joint columns, with NaN at gaps.
        columns: the name of each column of `y`.
        inputs: `(T, K)` or `None`.
        rows: `(T,)` the number in the file of each step's row, or 0 if it has none.
        time_name: of the time column. Without one it is `None`, and the times count from 1.
        times: `(T,)` floats or `datetime64`.
    """

    name: str
    y: np.ndarray
    columns: list[str]
    inputs: np.ndarray | None
    input_names: list[str]
    rows: np.ndarray
    time_name: str | None
    times: np.ndarray
    _time_at: Callable[[np.ndarray], np.ndarray]

    @functools.cached_property
    def end(self) -> int:
        """The number of steps up to the last observation."""
        return int(np.nonzero(~np.isnan(self.y))[0].max(initial=-1)) + 1

    def times_from(self, start: int, count: int) -> np.ndarray:
        """The times of `count` steps, which may go past the end."""
        later = self._time_at(np.arange(len(self.y), start + count))
        return np.concatenate([self.times[start : start + count], later])


def read_recordings(table: Table, choice: Choice) -> list[Recording]:
    """One for each chosen column of each series."""
    observed = _find_all(table, choice.columns, "--column")
    driving = _find_all(table, choice.inputs, "--input")
    if both := set(observed) & set(driving):
        raise ValueError(f"Column {quoted(table.names[min(both)])} cannot be its own input.")
    label = [] if choice.series is None else [table.find(choice.series, "--series")]
    groups = _groups(table, *label) if label else {"": np.arange(len(table.rows))}
    time = None if choice.time is None else table.find(choice.time, "--time")
    if time is None and not choice.no_time:
        others = [j for j in driving if not TIME_NAME.fullmatch(table.names[j])]
        time = find_time(table, observed + label + others, list(groups.values()))
    clock = None if time is None else read_clock(table, time)
    taken = driving + label + (clock.columns if clock else [])
    observed = observed or _choose(table, taken, list(groups.values()), choice.all_columns)
    values = {j: table.numbers(j) for j in observed + driving}
    for j in observed:
        _check_values(table, j, values[j], has_time=clock is not None)
    if clock is None and not label and (likely := _likely_series(table)):
        table.options.note(f"All rows are read as one series.{likely}")
    unused = [j for j, kind in enumerate(table.kinds) if kind != "gap" and j not in values]
    if clock is None and not choice.no_time and set(unused) - set(label):
        table.options.note(
            "No time column; rows taken in file order. If a column tells the time, pass it to "
            "--time."
        )
    input_names = [table.names[j] for j in driving]
    time_name = None if time is None else table.names[time]
    recordings = []
    for group, positions in groups.items():
        positions, line = _timeline(table, clock, positions, is_long=bool(label))
        spread = {j: _spread(column[positions], line, np.nan) for j, column in values.items()}
        rows = _spread(table.rows[positions], line, 0)
        times = line.time_at(np.arange(len(rows)))
        if clock:
            times[line.steps] = clock.times[positions]
        gaps = np.isnan(np.array([spread[j] for j in observed])) & choice.inputs_may_lapse
        is_excused = gaps.any(axis=0) if choice.joint else gaps.all(axis=0)
        for j in driving:
            _check_input(table, j, np.isnan(spread[j]) & ~is_excused, rows)
        inputs = np.column_stack([spread[j] for j in driving]) if driving else None
        for columns in [observed] if choice.joint else [[j] for j in observed]:
            names = [table.names[j] for j in columns]
            name = ", ".join(names)
            if group:
                name = group if len(columns) == len(observed) else f"{group}: {name}"
            y = (
                np.column_stack([spread[j] for j in columns])
                if choice.joint
                else spread[columns[0]]
            )
            recordings.append(
                Recording(name, y, names, inputs, input_names, rows, time_name, times, line.time_at)
            )
    return recordings


def _find_all(table: Table, given: Sequence[str], flag: str) -> list[int]:
    """Commas separate names, unless they are part of one."""
    known = {name.casefold() for name in table.names}
    parts = [[text] if text.casefold() in known else text.split(",") for text in given]
    return list(dict.fromkeys(table.find(name.strip(), flag) for part in parts for name in part))


def _groups(table: Table, column: int) -> dict[str, np.ndarray]:
    groups: dict[str, list[int]] = {}
    for position, name in enumerate(table.text(column)):
        if not name:
            raise table.fault(position, column, "names no series. Fill it in.")
        groups.setdefault(name, []).append(position)
    return {name: np.array(positions) for name, positions in groups.items()}


def _choose(table: Table, taken: list[int], groups: list[np.ndarray], every: bool) -> list[int]:
    free = [j for j in range(len(table.names)) if j not in taken]
    numeric = [j for j in free if table.kinds[j] == "number"]
    counters = [j for j in numeric if _numbers_the_rows(table, j, groups)]
    numeric = [j for j in numeric if j not in counters] or numeric
    if not numeric:
        raise ValueError(f"No column has numbers to fit. The columns are {listed(table.names)}.")
    if len(numeric) > 2 * len(table.rows) + 2:
        advice = f"There are {len(numeric)} columns, and time must run down the rows."
        if len(table.rows) == 1:
            raise ValueError(f"{advice} Transpose the table.")
        table.options.note(f"{advice} Does the table need transposing?")
    if len(numeric) > 1 and not every:
        is_split = table.separator == "," and len(table.names) == 2 and not any(table.is_named)
        raise ValueError(
            f"There are several columns of numbers: {listed(table.names[j] for j in numeric)}. "
            f"Choose with --column, or pass --all-columns."
            + " For one column with decimal commas, pass --decimal comma."
            * is_split
        )
    if every and (
        others := [table.names[j] for j in free if j not in numeric and table.is_named[j]]
    ):
        table.options.note(f"Left out, as they hold no measurements: {listed(others)}.")
    return numeric


def _numbers_the_rows(table: Table, column: int, groups: list[np.ndarray]) -> bool:
    return is_counter(table, column, groups) and np.ptp(np.diff(table.numbers(column))) == 0


def _check_values(table: Table, column: int, values: np.ndarray, has_time: bool) -> None:
    """Look for numbers that are no measurements: a total, or a code for a gap."""
    seen = np.flatnonzero(~np.isnan(values))
    if len(seen) < 6:
        return
    last, rest = values[seen[-1]], values[seen[:-1]]
    if (
        not has_time
        and abs(last) > 2 * np.abs(rest).max()
        and np.isclose(last, rest.sum(), 1e-9, 0)
    ):
        cause = "is the total of the rows above it. Remove the row."
        raise table.fault(int(seen[-1]), column, cause)
    is_code = np.isin(values, _CODES)
    others = np.abs(values[seen][~is_code[seen]])
    if is_code.any() and len(others) and np.abs(values[is_code]).min() > 2 * others.max():
        cause = "is read as a number. If it marks a gap, pass it to --missing."
        table.options.note(str(table.fault(int(is_code.argmax()), column, cause)))


def _check_input(table: Table, column: int, is_lacking: np.ndarray, rows: np.ndarray) -> None:
    if is_lacking.any():
        step = int(is_lacking.argmax())
        if rows[step]:
            position = int(np.searchsorted(table.rows, rows[step]))
            raise table.fault(position, column, "is a gap, where the input is needed. Fill it in.")
        raise ValueError(
            f"The step next to row {rows[step:][rows[step:] > 0][0]} has no row, and so lacks "
            f"the input {quoted(table.names[column])}. Add the row, or pass --absent skip."
        )


def _likely_series(table: Table) -> str:
    for j, kind in enumerate(table.kinds):
        if kind == "text" and all(cells := table.text(j)) and 1 < len(set(cells)) <= len(cells) / 3:
            return f" If {quoted(table.names[j])} names several series, pass it to --series."
    return ""


def _spread(values: np.ndarray, line: Timeline, fill: float) -> np.ndarray:
    spread = np.full(line.steps[-1] + 1, fill, values.dtype)
    spread[line.steps] = values
    return spread


def _timeline(
    table: Table, clock: Clock | None, positions: np.ndarray, is_long: bool
) -> tuple[np.ndarray, Timeline]:
    """The positions of a series' rows, oldest first, and their steps."""
    if clock is None:
        steps = np.arange(len(positions))
        return positions, Timeline(steps if is_long else steps + _blanks(table), lambda k: k + 1.0)
    column, times = clock.columns[0], clock.times[positions]
    ordered = positions[np.argsort(times, kind="stable")]
    if len(same := np.flatnonzero(clock.times[ordered[1:]] == clock.times[ordered[:-1]])):
        hint = "" if is_long else _likely_series(table) or " For several series, pass --series."
        raise table.fault(
            ordered[same[0] + 1],
            column,
            f"is also the time of row {table.rows[ordered[same[0]]]}.{hint} "
            f"To take the rows as they come, pass --no-time.",
        )
    if np.any(ordered != positions):
        is_reversed = np.all(ordered == positions[::-1])
        table.options.note(
            f"The rows are {'newest first' if is_reversed else 'out of order'}, and were sorted "
            f"by {quoted(table.names[column])}."
        )
    try:
        return ordered, find_timeline(clock.times[ordered], table.options)
    except CellError as error:
        raise table.fault(ordered[error.position], column, error.cause) from None


def _blanks(table: Table) -> np.ndarray | int:
    """The gaps before each row. Without times, a blank row is how a spreadsheet saves a gap."""
    blank, absent = table.blank_rows, table.options.absent
    before = np.searchsorted(blank, table.rows)
    is_double_spaced = len(before) > 3 and np.all(np.diff(before) == 1)
    if not blank or absent == "skip" or (absent is None and is_double_spaced):
        return 0
    if absent is None:
        table.options.note(
            f"Blank, and read as gaps: {rows_named(blank)}. --absent skip drops them."
        )
    return before
