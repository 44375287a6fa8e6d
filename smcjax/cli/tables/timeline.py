"""From the times of a series' rows to evenly spaced steps, some of which may have no row."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from smcjax.cli.tables.dates import CLOCK_DAY
from smcjax.cli.tables.options import MOST_ROWS, CellError, Options

_JITTER = 0.25  # of a step
_LONGEST_HOLIDAY = 7  # working days
_DAY, _MONTH = np.timedelta64(1, "D"), np.timedelta64(1, "M")
_CHOICE = "Pass --absent gap to make them gaps, or --absent skip to take each row as one step."


class Timeline(NamedTuple):
    """The steps of a series.

    Attributes:
        steps: of each row, rising from 0.
        time_at: the times of any steps, those without a row and those to come included.
    """

    steps: np.ndarray
    time_at: Callable[[np.ndarray], np.ndarray]


def find_timeline(times: np.ndarray, options: Options) -> Timeline:
    """The steps of distinct times in rising order."""
    count = len(times)
    line = Timeline(np.arange(count), lambda k: _unknown(times, k))
    if count == 1:
        return line
    is_dated = times.dtype.kind == "M"
    working = _working_days(times) if is_dated else None
    try:
        line = working or (_months(times) if is_dated else None) or _even(times)
    except CellError:
        if options.absent != "skip":
            raise
    leaps = np.diff(line.steps) - 1
    absent, widest = int(leaps.sum()), int(leaps.argmax()) + 1
    if absent == 0:
        return line
    if options.absent is None:
        if leaps.max() > _LONGEST_HOLIDAY if working else absent > count:
            raise CellError(widest, f"follows {leaps.max()} steps that have no row. {_CHOICE}")
        first = labels(line.time_at(line.steps[:-1][leaps > 0][:1] + 1))[0]
        options.note(
            f"Working days without a row are taken as holidays: {absent}, from {first}. "
            f"--absent gap makes them gaps."
            if working
            else f"Times without a row are gaps: {absent}, from {first}. --absent skip drops them."
        )
    if options.absent == "skip" or (working and options.absent is None):
        return Timeline(np.arange(count), lambda k: line.time_at(k + absent))
    if absent + count > MOST_ROWS:
        raise CellError(widest, f"makes the series over {MOST_ROWS:,} steps long. Correct it.")
    return line


def labels(times: np.ndarray) -> list[str]:
    """Times as text: dates in ISO 8601, to the precision that they need."""
    if times.dtype.kind != "M":
        return ["" if np.isnan(time) else f"{time:.15g}" for time in times]
    known = times[~np.isnat(times)]
    unit = next(u for u in ("D", "s", "ms", "us") if np.all(known == known.astype(f"M8[{u}]")))
    text = times.astype(f"M8[{unit}]").astype(str).tolist()
    if unit != "D" and len(known) and abs(known[0] - np.datetime64(CLOCK_DAY)) < 7 * _DAY:
        text = [one.partition("T")[2] for one in text]
    return ["" if one == "NaT" else one for one in text]


def _unknown(times: np.ndarray, steps: np.ndarray) -> np.ndarray:
    return np.full(len(steps), "NaT" if times.dtype.kind == "M" else np.nan, times.dtype)


def _even(times: np.ndarray) -> Timeline:
    """Multiples of one step, give or take rounding and jitter."""
    offsets = (times - times[0]).astype(float)
    changes, steps = np.diff(offsets), np.arange(len(times))
    is_rounded = times.dtype.kind == "f" and len(times) > 20 and np.any(times % 1)
    if not (is_rounded and np.abs(offsets / changes.mean() - steps).max() < 0.4):
        steps = _count_steps(changes)
    size = offsets[-1] / steps[-1]
    if times.dtype.kind == "M":
        usual = np.quantile(np.diff(times) // np.diff(steps), 0.5, method="lower")
        if not usual % _DAY:  # the hour by which the clocks change is no part of the step

            def time_at(k: np.ndarray) -> np.ndarray:
                before = np.searchsorted(steps, k, "right") - 1
                return times[before] + (k - steps[before]) * usual

            return Timeline(steps, time_at)
        return Timeline(steps, lambda k: times[0] + np.round(k * size).astype("m8[us]"))
    return Timeline(steps, lambda k: times[0] + k * size)


def _count_steps(changes: np.ndarray) -> np.ndarray:
    misfits = []
    for guess in np.quantile(changes, 0.5, method="lower"), changes.min():
        ratios = changes / changes[np.abs(changes / guess - 1) < 0.45].mean()
        counts = np.clip(np.round(ratios), 1, 2.0**40)
        misfits.append(np.abs(ratios - counts) > _JITTER + 0.01 * counts)
        if not misfits[-1].any() and np.mean(counts == 1) >= 0.5:
            return np.concatenate([[0], np.cumsum(counts)]).astype(int)
        misfits[-1] |= (counts > 1) & ~misfits[-1].any()
    raise CellError(
        int(misfits[0].argmax()) + 1,
        "breaks the even spacing of the times. Correct it, or pass --absent skip to take each "
        "row as one step.",
    )


def _months(times: np.ndarray) -> Timeline | None:
    """Months, quarters and years, dated at about the same day of each."""
    months, changes = times.astype("M8[M]"), np.diff(times)
    days = (times - months) // _DAY
    if np.ptp(days) > 6 or changes.min() < 24 * _DAY or np.all(changes == 28 * _DAY):
        return None
    numbers = (months - months[0]).astype(int)
    size = np.gcd.reduce(numbers)
    is_last = days.max() >= 29 and days.min() < days.max()

    def time_at(steps: np.ndarray) -> np.ndarray:
        month = months[0] + steps * size * _MONTH
        last = (month + _MONTH).astype(times.dtype) - _DAY
        return last if is_last else np.minimum(month + days.min() * _DAY, last)

    return Timeline(numbers // size, time_at)


def _working_days(times: np.ndarray) -> Timeline | None:
    """Daily rows that leave out the same days of every week."""
    days = times.astype("M8[D]")
    changes = np.diff(days).astype(int)
    if changes.min() != 1 or np.mean(changes == 1) < 0.5:
        return None
    week = np.isin(np.arange(7), (days.astype(int) + 3) % 7)  # from Monday
    if not week[5:].any() and np.busday_count(days[0], days[-1], "Sun"):
        week = np.arange(7) < 5
    elif week.all() or changes.sum() < 28:
        return None
    steps, hour = np.busday_count(days[0], days, week), times[0] - days[0]
    return Timeline(steps, lambda k: np.busday_offset(days[0], k, weekmask=week) + hour)
