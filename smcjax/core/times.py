"""Continuing the times of a series, for its forecast."""

import contextlib
import sys
import warnings
from typing import Any

import numpy as np


def is_pandas(value: Any, *kinds: str) -> bool:
    """Whether it is one of these pandas classes. If pandas was never imported, it cannot be."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, tuple(getattr(pandas, kind) for kind in kinds))


def continued(times: Any, count: int) -> Any:
    """The next `count` entries of a pandas index or an array; `None` if it follows no rule."""
    if is_pandas(times, "Index"):
        ahead = _continued_index(times, count)
        return None if ahead is None else ahead.rename(times.name)
    times = np.asarray(times)
    if times.dtype.kind != "M":
        return _by_equal_steps(times, count) if times.dtype.kind in "iufm" else None
    found = (rule(times, count) for rule in (_by_months, _by_equal_steps, _by_weekdays))
    return next((ahead.astype(times.dtype) for ahead in found if ahead is not None), None)


def wall_clock(index: Any) -> Any:
    """Local times without their zone. If the clocks skip the usual time of day, it is put back."""
    local = index.tz_localize(None)
    usual = (local - local.normalize()).value_counts().idxmax()
    meant = (local - usual).round("D") + usual
    is_skipped = meant.tz_localize(index.tz, np.ones(len(index), bool), nonexistent="NaT").isna()
    is_restored = np.all(is_skipped | (local == meant)) and meant.is_unique
    return meant if is_restored else local


def _continued_index(index: Any, count: int) -> Any:
    pandas = sys.modules["pandas"]
    if isinstance(index, pandas.RangeIndex):
        start = index[-1] + index.step
        return pandas.RangeIndex(start, start + count * index.step, index.step)
    if isinstance(index, pandas.PeriodIndex):
        ordinals = index.asi8 if len(index) > 1 else (index - 1).append(index).asi8
        ahead = _by_equal_steps(ordinals, count)
        return None if ahead is None else pandas.PeriodIndex.from_ordinals(ahead, freq=index.freq)
    if index.inferred_type == "date":
        ahead = _continued_index(pandas.DatetimeIndex(index), count)
        return None if ahead is None else pandas.Index(ahead.date)
    is_dated = isinstance(index, pandas.DatetimeIndex)
    if is_dated and index.tz is not None:
        return _continued_in_zone(index, count)
    with warnings.catch_warnings(action="ignore"):  # about a string becoming an offset: both do
        frequency = is_dated and (index.freq or index.inferred_freq)
    if frequency:
        return pandas.date_range(index[-1], periods=count + 1, freq=frequency, unit=index.unit)[1:]
    ahead = continued(index.to_numpy(), count)
    return None if ahead is None else pandas.Index(ahead)


def _continued_in_zone(index: Any, count: int) -> Any:
    """Hours and less are lengths of time. Days and more follow the clock on the wall."""
    pandas, frequency = sys.modules["pandas"], index.freq
    local, universal = wall_clock(index), index.tz_convert(None)
    if frequency is None:
        is_daily = (local - local.normalize()).nunique() == 1
        is_elapsed = not is_daily and _by_equal_steps(universal.to_numpy(), 1) is not None
    else:
        is_tick = isinstance(frequency, pandas.offsets.Tick)
        is_elapsed = is_tick and not isinstance(frequency, pandas.offsets.Day)
    plain = universal if is_elapsed else local
    if frequency is None:
        ahead = _continued_index(plain, count)
    else:
        ahead = pandas.date_range(plain[-1], periods=count + 1, freq=frequency, unit=index.unit)[1:]
    if ahead is None:
        return None
    dated = ahead.tz_localize("UTC").tz_convert(index.tz) if is_elapsed else _zoned(ahead, index.tz)
    with contextlib.suppress(Exception):  # pandas cannot always follow a frequency across a change
        dated = pandas.DatetimeIndex(dated, freq=ahead.freq)
    return dated


def _zoned(local: Any, zone: Any) -> Any:
    """A time that comes twice is the first. One that is skipped moves on as far as the clocks."""
    day, first = np.timedelta64(1, "D"), np.ones(len(local), bool)
    found = local.tz_localize(zone, first, nonexistent="NaT")
    day_before = (local - day).tz_localize(zone, first, nonexistent="NaT")
    return found.where(found.notna(), day_before + day)


def _by_equal_steps(times: np.ndarray, count: int) -> np.ndarray | None:
    if len(times) < 2 or not times[-1] > times[0]:
        return None
    steps = np.diff(times)
    if times.dtype.kind == "f":
        step = (times[-1] - times[0]) / len(steps)
        is_regular = np.allclose(steps, step, rtol=1e-3, atol=0)
    else:
        step, is_regular = steps[0], bool(np.all(steps == steps[0]))
    return times[-1] + step * np.arange(1, count + 1) if is_regular else None


def _by_months(times: np.ndarray, count: int) -> np.ndarray | None:
    """Dates at one distance from the start of their months, or from the end."""
    one = np.timedelta64(1, "M")
    for edges in (times.astype("M8[M]"), times.astype("M8[M]") + one):
        offsets = times.astype("M8[s]") - edges
        is_in_every_month = abs(offsets[0]) < np.timedelta64(28, "D")
        if is_in_every_month and np.all(offsets == offsets[0]):
            ahead = _by_equal_steps(edges, count)
            return None if ahead is None else ahead + offsets[0]
    return None


def _by_weekdays(times: np.ndarray, count: int) -> np.ndarray | None:
    days = times.astype("M8[D]")
    expected = np.busday_offset(days[0], np.arange(len(days) + count), roll="forward")
    return expected[len(days) :] if len(days) > 1 and np.all(expected[:-count] == times) else None
