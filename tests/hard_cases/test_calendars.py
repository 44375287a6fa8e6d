"""The order of time, frequencies in saved files, and changes of the clocks."""

import datetime
import json
from zoneinfo import ZoneInfo

import dateutil.relativedelta
import dateutil.tz
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas import offsets

import smcjax as smc
from smcjax.cli.tables.dates import parse_dates
from smcjax.cli.tables.options import Options
from smcjax.cli.tables.timeline import find_timeline, labels
from smcjax.core.labels import Labels, with_future
from smcjax.core.series import as_series
from smcjax.core.times import continued
from smcjax.io.indexes import read_labels, write_labels
from smcjax.io.values import Reader, Writer

LEVEL, DAYS = smc.models.LocalLevel(initial_var=2.0), pd.date_range("2024-01-01", periods=3)
HOLIDAYS, SANTIAGO = ["2024-12-25", "2025-01-01"], "America/Santiago"
product, arrays = pd.MultiIndex.from_product, pd.MultiIndex.from_arrays


def on(index):
    return pd.Series(np.arange(len(index), dtype=float), index)


def reloaded(index, edit=lambda node: None):
    writer = Writer()
    node = json.loads(json.dumps(write_labels(writer, Labels(index), "y")))
    edit(node["index"])
    return read_labels(Reader(writer.arrays), node).index


def local_days(start, count, zone, hour=0, days=1):
    """By the standard library, which moves a skipped time on and takes the first of two."""
    first = datetime.datetime(*start, hour, tzinfo=ZoneInfo(zone))
    moments = [first + datetime.timedelta(days * i) for i in range(count)]
    return pd.DatetimeIndex([a.astimezone(datetime.UTC) for a in moments]).tz_convert(zone)


def test_dates_newest_first_in_a_multiindex_are_refused_and_the_remedy_works():
    y = on(product([["a"], DAYS]))
    with pytest.raises(ValueError, match=r"oldest to newest.*sort_index\(level=\[1\]\)"):
        smc.smooth(LEVEL, y[::-1])
    assert as_series(y[::-1].sort_index(level=[1]), None).y.tolist() == [0, 1, 2]


@pytest.mark.parametrize("level", [0, 1])
def test_two_stacked_series_are_noticed_and_the_remedy_works(level):
    data = on(product([["a", "b"], DAYS]))
    data = data.swaplevel().sort_index() if level else data
    with pytest.raises(UserWarning if level else ValueError, match="stack several") as error:
        smc.log_likelihood(LEVEL, data)
    remedy = str(error.value).partition("Write ")[2].partition(", or pass")[0]
    assert [one.tolist() for one in eval(remedy, {"smc": smc, "data": data})] == [
        [0, 1, 2],
        [3, 4, 5],
    ]


@pytest.mark.parametrize(
    "index",
    [
        product([[7, 9], DAYS]),
        product([["a"], DAYS.astype(str)[::-1]]),
        product([DAYS.to_period("D")[::-1], [0]]),
        product([DAYS, pd.to_timedelta([2, 1], "h")]),
        product([DAYS[::-1], [0, 12]], names=["date", "hour"]),
        arrays([["a"] * 3, [DAYS[0], None, DAYS[2]]]),
        pd.CategoricalIndex(DAYS[::-1], DAYS[::-1]),
        pd.IntervalIndex.from_breaks(DAYS)[::-1],
        DAYS.append(DAYS),
    ],
)
def test_time_out_of_order_is_refused_wherever_the_data_enter(index):
    bad, plain = on(index), np.zeros(len(index))
    for call in (
        lambda: smc.fit(LEVEL, bad),
        lambda: smc.filter(LEVEL, plain, inputs={"u": bad}),
        lambda: smc.Panel({"a": bad}),
        lambda: smc.simulate(LEVEL, len(bad), inputs=bad),
        lambda: with_future(Labels(), bad),
    ):
        with pytest.raises(ValueError, match="The index of"):
            call()


@pytest.mark.parametrize(
    "index",
    [
        product([DAYS, [0, 12]], names=["date", "hour"]),
        product([DAYS, ["AM", "PM"]]),
        product([DAYS, [datetime.time(9), datetime.time(15)]]),
        product([[2020, 2021], ["Jan", "Feb"]]),
        product([["2020", "2021"], ["Jan", "Feb"]]),
        product([["2020", "2021"], ["Q1", "Q2"]]),
        arrays([["boom", "bust", "boom"], DAYS]),
        arrays([DAYS[::-1], DAYS]),
    ],
)
def test_one_series_under_several_levels_is_taken(index):
    assert as_series(on(index), None).num_steps == len(index)


@pytest.mark.parametrize(
    "index",
    [
        product([DAYS, [7, 9]]),
        product([DAYS, ["open", "close"]]),
        product([["a", "b"], range(3)]),
        product([[1, 2], [2020, 2021]], names=["id", "year"]),
    ],
)
def test_what_may_be_stacked_series_warns(index):
    with pytest.warns(UserWarning, match="stack several series"):
        as_series(on(index), None)


def test_future_inputs_in_a_multiindex_must_come_after_the_series():
    index = product([["a"], DAYS])
    with pytest.raises(ValueError, match="come after y"):
        with_future(Labels(index), on(index))


@pytest.mark.slow
def test_a_loaded_fit_keeps_the_holidays_of_its_forecast(tmp_path):
    days = pd.date_range(end="2024-12-24", periods=30, freq=offsets.CDay(holidays=HOLIDAYS))
    y = pd.Series(smc.datasets.load("nile").y[:30], days)
    smc.save(tmp_path / "fit", smc.fit(smc.models.LocalLevel(), y))
    fit = smc.load(tmp_path / "fit")
    ahead = smc.forecast(fit.model, y.set_axis(fit.posterior.to_pandas().index), 5).to_pandas()
    assert ahead.index.day.tolist() == [26, 27, 30, 31, 2]


@pytest.mark.parametrize(
    "frequency",
    [
        offsets.CDay(2, holidays=HOLIDAYS, weekmask="Sun Mon Tue Wed Thu"),
        offsets.CDay(calendar=np.busdaycalendar("1111110", HOLIDAYS)),
        offsets.BusinessHour(start=["08:00", "13:30"], end=["12:00", "15:30"]),
        offsets.CustomBusinessHour(start="10:00", end="12:00", holidays=HOLIDAYS),
        offsets.CustomBusinessMonthBegin(holidays=HOLIDAYS),
        offsets.DateOffset(months=1, days=2),
        offsets.DateOffset(months=1, day=1, weekday=dateutil.relativedelta.FR(3)),
        offsets.SemiMonthEnd(day_of_month=20),
        offsets.WeekOfMonth(week=1, weekday=2),
        offsets.FY5253Quarter(weekday=5, startingMonth=1, variation="last"),
        offsets.Week(),
        offsets.Easter(),
    ],
    ids=lambda a: type(a).__name__,
)
def test_a_frequency_goes_on_after_loading_as_pandas_would_have_gone_on(frequency):
    whole = pd.date_range("2024-12-17", periods=40, freq=frequency, name="when", tz="Europe/Paris")
    ahead = continued(reloaded(whole[:3]), 37)
    assert (list(ahead), ahead.name) == (list(whole[3:]), "when")


@pytest.mark.parametrize(
    "zone",
    [
        dateutil.tz.gettz("Europe/Paris"),
        dateutil.tz.tzoffset("local", -12600),
        dateutil.tz.tzutc(),
        datetime.timezone(datetime.timedelta(hours=1), "CET"),
    ],
    ids=["dateutil", "offset", "UTC", "misleading name"],
)
def test_a_zone_keeps_its_summer_after_loading(zone):
    whole = pd.date_range("2024-01-01", periods=8, freq="MS", tz=zone)
    ahead = continued(reloaded(whole[:3]), 5)
    assert [a.isoformat() for a in ahead] == [a.isoformat() for a in whole[3:]]


def test_a_calendar_that_a_file_cannot_or_did_not_hold_warns():
    class Exchange(offsets.CDay):
        pass

    with pytest.warns(UserWarning, match="Exchange is code"):
        reloaded(pd.date_range("2024-12-17", periods=3, freq=Exchange()))
    with pytest.warns(UserWarning, match="none of its holidays"):
        reloaded(pd.date_range("2024-12-17", periods=3, freq="C"), lambda node: node.pop("offset"))


def test_a_daily_forecast_crosses_a_midnight_that_does_not_exist():
    y = on(pd.date_range("2024-09-01", periods=6, tz=SANTIAGO))
    ahead = smc.forecast(LEVEL, y, 3).to_pandas().index
    assert ahead.strftime("%d %H").tolist() == ["07 00", "08 01", "09 00"]


@pytest.mark.parametrize("known", [4, 7, 8, 9, 11])
@pytest.mark.parametrize(
    "whole",
    [
        local_days((2024, 9, 1), 14, SANTIAGO),
        local_days((2024, 7, 21), 14, SANTIAGO, days=7),
        local_days((2024, 10, 27), 14, "America/Havana"),
        local_days((2024, 3, 24), 14, "Europe/Paris", hour=2),
        local_days((2024, 10, 20), 14, "Europe/Paris", hour=2),
        local_days((2024, 9, 29), 14, "Australia/Lord_Howe", hour=2),
        pd.date_range("2024-09-01", periods=14, tz="UTC").tz_convert("Asia/Tokyo"),
        pd.date_range("2024-10-26 20:00", periods=14, freq="h", tz="Europe/Paris"),
    ],
    ids=["skipped", "weekly", "twice", "spring", "autumn", "half an hour", "UTC days", "hours"],
)
def test_times_go_on_as_the_standard_library_has_them_around_a_change(whole, known):
    assert list(continued(pd.DatetimeIndex(list(whole[:known])), 14 - known)) == list(whole[known:])


def test_months_go_on_past_a_first_that_has_no_midnight():
    past = pd.date_range("2023-05-01", periods=4, freq="MS", tz="America/Asuncion")
    assert continued(past, 3).strftime("%m-%d %H").tolist() == ["09-01 00", "10-01 01", "11-01 00"]


def test_future_inputs_may_take_either_of_two_midnights():
    days = pd.date_range("2024-10-30", periods=7)
    whole = days.tz_localize("America/Havana", ambiguous=np.zeros(7, bool))
    assert with_future(Labels(whole[:3]), on(whole[3:])).future.equals(whole[3:])
    with pytest.raises(ValueError, match="disagree"):
        with_future(Labels(whole[:3]), on(whole[4:]))


@pytest.mark.slow
def test_a_forecast_is_drawn_across_a_change():
    from matplotlib.figure import Figure

    whole, ax = local_days((2024, 9, 1), 12, SANTIAGO), Figure().subplots()
    smc.plot.forecast(smc.forecast(LEVEL, on(whole[:6]), 6), ax=ax)
    ax.figure.draw_without_rendering()
    last = max(line.get_xydata()[:, 0].max() for line in ax.lines if len(line.get_xdata()) > 2)
    assert_allclose(last, whole[-1].timestamp() / 86400, rtol=1e-12)


@pytest.mark.parametrize(
    ("start", "zone"), [((2024, 9, 1), SANTIAGO), ((2024, 3, 24), "Asia/Beirut")]
)
@pytest.mark.parametrize("known", [8, 11])
def test_the_command_keeps_daily_dates_across_a_midnight_that_does_not_exist(start, zone, known):
    whole = local_days(start, 14, zone)
    times = parse_dates([a.isoformat() for a in whole[:known]], None)
    line = find_timeline(times, Options(note=print))
    assert labels(line.time_at(np.arange(14))) == whole.strftime("%Y-%m-%d").tolist()


def test_the_command_s_step_is_a_whole_day_when_local_midnights_come_in_utc():
    whole = local_days((2024, 3, 24), 14, "Europe/Paris").tz_convert(None).to_numpy()
    line = find_timeline(whole[:11], Options(note=print))
    assert labels(line.time_at(np.arange(14))) == labels(whole)
