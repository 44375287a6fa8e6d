"""Whether the rows of a pandas index are those of one series, from oldest to newest."""

import re
import sys
import warnings
from typing import Any

from smcjax.core.times import is_pandas

_DATED = "datetime64", "datetime", "date", "period", "timedelta64", "timedelta"
_YEAR_FIRST = re.compile(r"\d{4}([-/]\d\d?([-/]\d\d?([T ]\d.*)?)?|-?[QW]\d\d?)")
_PART_OF_TIME = re.compile(
    r"(?i)\d\d?:\d\d.*|[ap]m|(1[89]|20)\d\d|q[1-4]"
    r"|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
)
_TIME_NAME = re.compile(
    r"(?i)(?<![a-z])(time|step|frame|period|year|quarter|month|week|day|hour|hr|minute|second)"
)
_AS_THEY_STAND = "or pass .to_numpy() to take the rows as they stand."


def check_order(index: Any, title: str) -> None:
    """Raise if its dates are missing or out of order, or if it stacks several series."""
    times, levels = times_of(index), _levels(index)
    if times is not None and any(level.hasnans for level in _levels(times)):
        raise ValueError(f"The index of {title} has a missing date. Fill it in, {_AS_THEY_STAND}")
    if times is not None and times.is_monotonic_increasing and times.is_unique:
        return
    if len(levels) > 1:
        _check_stacking(index, times, title)
    if times is None or times.is_monotonic_increasing:
        return
    dated = [i for i, level in enumerate(levels) if _as_times(level) is not None]
    remedy = f"Sort it with .sort_index({f'level={dated}' * (len(levels) > 1)})"
    if not times.is_unique:
        remedy = (
            "Some dates repeat. If it stacks several series, give each its own place in an "
            "smc.Panel. If the clocks went back, give it a time zone. Otherwise sort it"
        )
    raise ValueError(
        f"The index of {title} does not run from oldest to newest. {remedy}, {_AS_THEY_STAND}"
    )


def times_of(index: Any) -> Any:
    """The dates of an index in a form that sorts, or `None`. They may span several levels."""
    found = [times for times in map(_as_times, _levels(index)) if times is not None]
    if len(found) < 2:
        return found[0] if found else None
    rising = (times for times in found if times.is_unique and times.is_monotonic_increasing)
    return next(rising, sys.modules["pandas"].MultiIndex.from_arrays(found))


def _check_stacking(index: Any, times: Any, title: str) -> None:
    """Look for a level that tells apart the rows that share a time, and that is no time itself.

    It is an error only if it must name series. Beside dates in order it may name parts of a day.
    """
    for number, level in enumerate(_levels(index)):
        if level.nunique() < 2 or _tells_time(level) or index.droplevel(number).is_unique:
            continue
        may_name = level.dtype.kind not in "iuf" or any(map(_tells_time, _levels(index)[1:]))
        if times is None and not (may_name and number == 0):
            continue
        message = (
            f"The index of {title} seems to stack several series, which its level "
            f"{level.name or number!r} tells apart. Write smc.Panel({{name: part.droplevel({number}"
            f").sort_index() for name, part in data.groupby(level={number})}}), {_AS_THEY_STAND}"
        )
        if times is not None and not times.is_monotonic_increasing:
            raise ValueError(message)
        warnings.warn(message, stacklevel=2)


def _tells_time(level: Any) -> bool:
    is_named_so = _TIME_NAME.search(str(level.name)) or _as_times(level) is not None
    return bool(is_named_so) or all(_PART_OF_TIME.fullmatch(str(a)) for a in level.unique())


def _levels(index: Any) -> list[Any]:
    if not is_pandas(index, "MultiIndex"):
        return [index]
    return [index.get_level_values(number) for number in range(index.nlevels)]


def _as_times(index: Any) -> Any:
    """One level's dates, or `None`. `read_csv` leaves dates as text."""
    pandas = sys.modules["pandas"]
    if is_pandas(index, "CategoricalIndex"):
        index = pandas.Index(index.to_list(), tupleize_cols=False)
    if is_pandas(index, "IntervalIndex"):
        index = index.left
    if index.inferred_type in _DATED:
        return index
    known = index.dropna()
    if known.empty or not all(isinstance(a, str) and _YEAR_FIRST.fullmatch(a) for a in known):
        return None
    try:
        return pandas.to_datetime(index, format="ISO8601", utc=True)
    except ValueError:  # quarters, weeks and seasons such as 2019-20
        return index.str.replace(r"\d+", lambda number: number[0].zfill(4), regex=True)
