"""Cells to dates and times. One order of day and month holds for a whole column."""

import contextlib
import datetime
import itertools
import re
import statistics
import unicodedata
from collections.abc import Sequence

import numpy as np

from smcjax.cli.tables.options import CellError

_ORDERED = {
    "dmy": ["%d %m %Y", "%d %m %y"],
    "mdy": ["%m %d %Y", "%m %d %y"],
    "ymd": ["%y %m %d"],
}
_PLAIN = ["%Y %m %d", "%d %b %Y", "%b %d %Y", "%Y %b %d", "%d %b %y", "%b %d %y"]
_PLAIN += ["%Y %m", "%m %Y", "%b %Y", "%Y %b", "%b %y"]
_CLOCKS = ["%H:%M:%S", "%H:%M", "%H:%M:%S.%f", "%I:%M:%S%p", "%I:%M%p", "%I:%M:%S.%f%p", "%M:%S.%f"]
_CLOCK = re.compile(
    r"(?:^|[ t])(\d\d?:\d\d(?::\d\d)?(?:[.,]\d{1,6})?)\d* ?([ap]m)? ?(z|utc|gmt|[+-]\d\d:?\d\d)?$"
)
_END_OF_DAY = re.compile(r"(?<=\d[ Tt])24:00")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(?:st|nd|rd|th)\b")
_MONTH = re.compile(r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*")
_QUARTER = re.compile(r"(?=.*q([1-4]))(?:q. ?(\d{4})|(\d{4}) ?q.)")
_LOOKS_DATED = re.compile(r"\d{1,4}([-/.])\d\d?\1\d{1,4}(?!\d)|\d\d?\.?[ -][^\W\d]{3,}\.?[ -]\d{4}")
_MONTH_AND_DAY = re.compile(r"([a-z]{3})[a-z]*\W*(0[1-9]|[12]\d|3[01])(?:st|nd|rd|th)?")
CLOCK_DAY = datetime.datetime(1900, 1, 1)  # of a time that has no date


def is_date(cell: str) -> bool:
    """Whether the cell is meant as a date or a time, even if there is no such day."""
    if len(cell) > 60 or not any(map(str.isdigit, cell)):
        return False
    if _LOOKS_DATED.fullmatch(_without_clock(cell)):
        return True
    return _parse(cell, list(_PLAIN)) is not None


def has_short_year(cell: str) -> bool:
    """Whether a date leaves its century to be guessed."""
    day = _without_clock(cell)
    return bool(day) and not re.search(r"\d{4}", day)


def parse_dates(cells: Sequence[str], order: str | None) -> np.ndarray:
    """The times as `datetime64`: in UTC if they have zones, unless they share a time of day."""
    distinct = list(dict.fromkeys(cells))
    _check_years(distinct)
    orders = [order] if order else ["dmy"] if _is_dotted(cells[0]) else ["dmy", "mdy"]
    if not any(re.match(r"\d\d?\W+\d\d?\W+\d", cell) for cell in distinct):
        orders = orders[:1]
    readings = {one: _parse_all(distinct, one) for one in orders}
    for one, days in readings.items():  # or else only the first 12 days of each January
        if len(days) == len(distinct) > 12 and all(day.day == 1 for day in days):
            readings = {one: days}
    furthest = max(readings.values(), key=len)
    if len(furthest) < len(distinct):
        raise CellError(
            cells.index(distinct[len(furthest)]),
            "is not a date in the form of the others. Write it like 2024-01-31, pass "
            "--date-order, or pass --no-time to take the rows as they come.",
        )
    if order is None and re.match(r"\d\d\W\d\d\W\d\d(?!\d)", cells[0]):
        year_first = _parse_all(distinct, "ymd")
        if len(year_first) == len(distinct) and _span(year_first) < _span(furthest):
            readings["ymd"] = year_first
    for name, other in readings.items():
        if len(other) == len(furthest) and other != furthest:
            i = next(i for i, day in enumerate(other) if day != furthest[i])
            first = next(name for name, days in readings.items() if days is furthest)
            raise CellError(
                cells.index(distinct[i]),
                f"could be {furthest[i]:%d %B %Y} or {other[i]:%d %B %Y}. "
                f"Pass --date-order {first} or --date-order {name}.",
            )
    known = dict(zip(distinct, _without_zones(furthest), strict=True))
    return _unwrapped(np.array([known[cell] for cell in cells], "M8[us]"), cells)


def _without_clock(cell: str) -> str:
    return _CLOCK.sub("", cell.lower())


def _check_years(cells: list[str]) -> None:
    """Jan 10 is a month if Feb 10 follows. If Jan 11 does, it may as well be a day."""
    days = (_MONTH_AND_DAY.fullmatch(_without_clock(cell).strip(" ,")) for cell in cells)
    months = [day[1] for day in itertools.takewhile(bool, days) if day]
    if len(months) == len(cells) and any(a == b for a, b in itertools.pairwise(months)):
        raise CellError(
            0,
            "could be a day without a year, or a month of a year. Write years with four digits, "
            "or pass --no-time to take the rows as they come.",
        )


def _is_dotted(cell: str) -> bool:
    """Wherever dates have dots, the day comes first."""
    return bool(re.match(r"\d\d?\. ?\d\d?\.", cell))


def _span(days: list[datetime.datetime]) -> datetime.timedelta:
    plain = _without_zones(days)
    return max(plain) - min(plain)


def _parse_all(cells: list[str], order: str) -> list[datetime.datetime]:
    """As many as can be read, from the first."""
    formats, days = _ORDERED[order] + _PLAIN, []
    for cell in cells:
        if (day := _parse(cell, formats)) is None:
            break
        days.append(day)
    return days


def _parse(cell: str, formats: list[str]) -> datetime.datetime | None:
    if "24:00" in cell and _END_OF_DAY.search(cell):
        day = _parse(_END_OF_DAY.sub("00:00", cell), formats)
        return day and day + datetime.timedelta(1)
    if cell[4:5] == "-":
        with contextlib.suppress(ValueError):
            return datetime.datetime.fromisoformat(cell)
    text, clock = unicodedata.normalize("NFKC", cell).lower(), datetime.time()
    if found := _CLOCK.search(text):
        time, half, zone = found.groups("")
        zone = "Z" if zone.isalpha() else zone
        forms = [form + "%z" * bool(zone) for form in _CLOCKS]
        if (moment := _first_match(time.replace(",", ".") + half + zone, forms)) is None:
            return None
        text, clock = text[: found.start()], moment.timetz()
    text = re.sub(r"[-/., 年月日]+|(?<=\d{4})m(?=\d)", " ", _WEEKDAY.sub("", text))
    text = _MONTH.sub(r" \1 ", text).strip()
    if quarter := _QUARTER.fullmatch(text):
        text = f"{quarter[2] or quarter[3]} {3 * int(quarter[1]) - 2}"
    day = CLOCK_DAY if found and not text else _first_match(text, formats)
    return day and datetime.datetime.combine(day, clock)


def _first_match(text: str, formats: list[str]) -> datetime.datetime | None:
    """Moves the format that fits to the front, where the next cell will look first."""
    for i, form in enumerate(formats):
        with contextlib.suppress(ValueError):
            moment = datetime.datetime.strptime(text, form)
            formats.insert(0, formats.pop(i))
            return moment
    return None


def _without_zones(days: list[datetime.datetime]) -> list[datetime.datetime]:
    """In UTC, unless they share a time of day wherever the clocks do not skip it."""
    usual = statistics.mode(day.time() for day in days)
    offsets = [day.utcoffset() or datetime.timedelta() for day in days]
    local = [day.replace(tzinfo=None) for day in days]
    meant = [datetime.datetime.combine(day, usual) for day in local]

    def is_usual(i: int) -> bool:
        jump = offsets[i] - min(offsets[max(i - 1, 0) : i + 2])
        return meant[i] <= local[i] <= meant[i] + jump

    if all(map(is_usual, range(len(days)))) and len(set(meant)) == len(set(local)):
        return meant
    return [day - offset for day, offset in zip(local, offsets, strict=True)]


def _unwrapped(times: np.ndarray, cells: Sequence[str]) -> np.ndarray:
    """A time without a date starts again at midnight, and a short year with each century."""
    if np.all(times.astype("M8[D]") == np.datetime64(CLOCK_DAY, "D")):
        ticks = np.unwrap(times.astype(np.int64), period=86_400_000_000)
        return ticks.astype("M8[us]")
    leaps = np.abs(np.diff(times.astype("M8[Y]").astype(int))) > 90
    if leaps.any() and not re.search(r"\d{4}", cells[0]):
        raise CellError(int(leaps.argmax()) + 1, "has no century. Write years with four digits.")
    return times
