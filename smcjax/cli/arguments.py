"""The command's flags."""

import argparse
import math
from collections.abc import Callable, Sequence
from importlib import metadata
from typing import Any, NoReturn

from smcjax import datasets
from smcjax.cli.models import EMISSIONS, READY_MADE
from smcjax.cli.tables.options import MOST_ROWS
from smcjax.cli.tables.text import SEPARATORS

_EXIT_CODES = "The exit code is 0 on success, 1 if a fit did not converge, and 2 on bad input."


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, epilog=_EXIT_CODES, **settings)

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message[0].upper()}{message[1:]}. See {self.prog} --help.")


class _Subcommand(_Parser):
    """Takes flags between MODEL and FILE, which argparse otherwise refuses before Python 3.12."""

    _is_parsing = False

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        if self._is_parsing:
            return super().parse_known_args(args, namespace)
        self._is_parsing = True
        return self.parse_intermixed_args(args, namespace), []


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = _Parser(prog="smcjax", description="Learn state-space models from time series.")
    parser.add_argument("--version", action="version", version=f"smcjax {_version()}")
    commands = parser.add_subparsers(dest="command", required=True, parser_class=_Subcommand)
    for name, add, purpose, usage in [
        ("fit", _add_fit, "fit a model, and print its parameters", "MODEL FILE"),
        ("spikes", _add_spikes, "infer spikes from calcium fluorescence", "FILE"),
    ]:
        usage = f"smcjax {name} {usage} [options]"
        add(commands.add_parser(name, help=purpose, description=f"To {purpose}.", usage=usage))
    return parser.parse_args(arguments)


def _add_fit(parser: argparse.ArgumentParser) -> None:
    models = f"{', '.join(READY_MADE)}, or your own as my_model.py:Name"
    parser.add_argument("model", metavar="MODEL", help=models)
    parser.add_argument("file", metavar="FILE", nargs="?", help="a table, or - for standard input")
    parser.add_argument("--dataset", choices=datasets.NAMES, help="a bundled series, for FILE")
    _add_results(parser, "parameters.json, states.csv, forecast.csv and a figure")
    parser.add_argument(
        "--forecast",
        type=_whole(1, MOST_ROWS),
        metavar="STEPS",
        help="forecast from the last observation; the rows after it give any inputs",
    )
    add = _add_columns(parser)
    add("--joint", action="store_true", help="take the columns as one series with several channels")
    add("--input", **_repeated("NAME"), help="a column that drives the model")
    add = parser.add_argument_group("the model").add_argument
    add("--order", type=_orders, metavar="P,Q", help="of arma and armax (1,1); of sarimax (1,1,1)")
    add("--seasonal", type=_orders, metavar="P,D,Q,S", help="of sarimax: orders, then the period")
    add("--states", type=_whole(1, 1000), metavar="K", help="of hmm (default: 2)")
    add("--emissions", choices=EMISSIONS, help="of hmm (default: normal)")
    add("--start", **_repeated("NAME=VALUE"), help="a starting value: phi=0.9 or ar=0.5,0.2")
    add("--fix", **_repeated("NAME[=VALUE]"), help="hold a parameter, or an entry such as ar[1]")
    add("--particles", type=_whole(2), metavar="N", help="default: as many as the fit needs")
    add("--max-iterations", type=_whole(1), metavar="N", help="default: the optimiser's own limit")
    _add_reading(parser)


def _add_spikes(parser: argparse.ArgumentParser) -> None:
    add: Callable[..., Any] = parser.add_argument
    add("file", metavar="FILE", help="a table of dF/F, or - for standard input")
    add("--frame-rate", type=_positive, metavar="HZ", help="default: from the time column")
    add("--steps-per-frame", type=_whole(1, 100), default=1, metavar="N", help="default: 1")
    add("--amplitude", type=_positive, metavar="SIZE", help="dF/F of one spike, if it is known")
    add("--checkpoint", metavar="FOLDER", help="keeps finished neurons, for a rerun to go on from")
    _add_results(parser, "parameters.json, spikes.csv and a figure")
    add = _add_columns(parser)
    add("--stimulus", dest="input", **_repeated("NAME"), help="a column that drives the spikes")
    _add_reading(parser)
    parser.set_defaults(joint=False, dataset=None)


def _add_results(parser: argparse.ArgumentParser, files: str) -> None:
    add = parser.add_argument
    add("-o", "--output", metavar="FOLDER", help=f"where to write {files}")
    add("--seed", type=_whole(0), default=0, help="of the random numbers (default: 0)")


def _add_columns(parser: argparse.ArgumentParser) -> Callable[..., Any]:
    group = parser.add_argument_group("columns, by name or by position from 1")
    add = group.add_mutually_exclusive_group().add_argument
    add("--column", **_repeated("NAME"), help="what to fit; several, as in a,b, are a batch")
    add("--all-columns", action="store_true", help="fit every column of numbers")
    group.add_argument("--series", metavar="NAME", help="the series of each row of a long table")
    add = group.add_mutually_exclusive_group().add_argument
    add("--time", metavar="NAME", help="default: the column of dates, or one named like a time")
    add("--no-time", action="store_true", help="take the rows as they come, one a step")
    return group.add_argument


def _add_reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading, where the file does not tell").add_argument
    add("--decimal", choices=["point", "comma"], help="the decimal mark")
    add("--date-order", choices=["dmy", "mdy", "ymd"], help="of day, month and year")
    add("--missing", **_repeated("TEXT"), help="one more spelling of a gap, such as -999")
    add("--absent", choices=["gap", "skip"], help="what a blank row, or a time with no row, is")
    add("--header", type=_whole(0), metavar="ROW", help="the row of the names, or 0 for none")
    add("--separator", choices=SEPARATORS, help="of the cells")
    add("--encoding", metavar="NAME", help="such as shift-jis")


def _repeated(metavar: str) -> dict[str, Any]:
    return {"action": "append", "default": [], "metavar": metavar}


def _whole(least: int, most: int = 2**32 - 1) -> Callable[[str], int]:
    def convert(text: str) -> int:
        if not (text.strip().isdecimal() and least <= int(text) <= most):
            raise argparse.ArgumentTypeError(
                f"{text!r} is not a whole number from {least} to {most}"
            )
        return int(text)

    return convert


def _positive(text: str) -> float:
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a positive number, such as 29.97")


def _orders(text: str) -> tuple[int, ...]:
    return tuple(map(_whole(0, 200), text.split(",")))


def _version() -> str:
    try:
        return metadata.version("smcjax-em")
    except metadata.PackageNotFoundError:
        return "(not installed)"
