"""The series that the flags choose."""

from argparse import Namespace

import numpy as np

from smcjax import datasets
from smcjax.cli.console import Console
from smcjax.cli.tables.options import Options, quoted
from smcjax.cli.tables.records import Choice, Recording, read_recordings
from smcjax.cli.tables.table import Table
from smcjax.cli.tables.text import read_bytes
from smcjax.core.distribution import Support


def read(options: Namespace, console: Console, takes_inputs: bool = True) -> list[Recording]:
    """A bundled series is a file like any other, whose columns are chosen already."""
    if (options.file is None) == (options.dataset is None):
        raise ValueError("Give either a FILE or a bundled series, such as --dataset oil.")
    columns, inputs = options.column, options.input
    if options.dataset and not (columns or options.all_columns):
        observed, regressors = datasets._COLUMNS[options.dataset]
        columns, inputs = [observed], inputs or regressors * takes_inputs
    reading = Options(
        note=console.note,
        encoding=options.encoding,
        separator=options.separator,
        header=options.header,
        decimal=options.decimal,
        date_order=options.date_order,
        missing=tuple(options.missing),
        absent=options.absent,
    )
    choice = Choice(
        columns=columns,
        all_columns=options.all_columns,
        joint=options.joint,
        inputs=inputs,
        series=options.series,
        time=options.time,
        no_time=options.no_time,
        inputs_may_lapse=options.command == "fit" and options.model != "armax",
    )
    data = datasets._read(options.dataset) if options.dataset else read_bytes(options.file)
    recordings = read_recordings(Table(data, reading), choice)
    if all(np.isnan(one.y).all() for one in recordings):
        raise ValueError(
            f"Column {quoted(recordings[0].columns[0])} has no values. Choose another."
        )
    return recordings


def check_support(recording: Recording, support: Support) -> None:
    """The library would refuse these values too, but it cannot name their rows."""
    y = recording.y.reshape(len(recording.y), -1)
    for step, channel in np.argwhere(support.excludes(y))[:1]:
        raise ValueError(
            f"Row {recording.rows[step]}, column {quoted(recording.columns[channel])}: "
            f"{y[step, channel]:.15g} is impossible, since the model's observations are "
            f"{support.description}. Correct it, pass it to --missing, or choose another model."
        )


def describe(recordings: list[Recording]) -> str:
    steps = sum(len(one.y) for one in recordings)
    gaps = sum(int(np.isnan(one.y).sum()) for one in recordings)
    what = quoted(recordings[0].name) if len(recordings) == 1 else f"{len(recordings)} series"
    return f"{what} ({steps} steps, {gaps} missing)"
