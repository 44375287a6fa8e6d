"""The labels of a fit's data, in a saved file."""

import contextlib
import datetime
import importlib
import re
import warnings
from typing import Any

import numpy as np

from smcjax.core.frames import require_pandas
from smcjax.core.labels import Labels
from smcjax.core.times import is_pandas
from smcjax.io.values import Reader, Writer, from_label, label


def write_labels(writer: Writer, labels: Labels, place: str) -> dict[str, Any]:
    """Those of one series."""
    index = None if labels.index is None else _write_index(writer, labels.index, f"{place}/index")
    return {"index": index, "name": label(labels.name), "columns": label(labels.columns)}


def read_labels(reader: Reader, node: dict[str, Any], most_rows: float = np.inf) -> Labels:
    """Without pandas there is no index, and nothing that could show one."""
    index = None
    if node["index"] is not None:
        with contextlib.suppress(ImportError):
            index = _read_index(require_pandas(), reader, node["index"], most_rows)
    return Labels(index=index, name=from_label(node["name"]), columns=from_label(node["columns"]))


def _write_index(writer: Writer, index: Any, place: str) -> dict[str, Any]:
    if is_pandas(index, "MultiIndex"):
        levels = [index.get_level_values(i) for i in range(index.nlevels)]
        return {"levels": [_write_index(writer, a, f"{place}/{i}") for i, a in enumerate(levels)]}
    node: dict[str, Any] = {"name": label(index.name)}
    if is_pandas(index, "RangeIndex"):
        return node | {"range": [index.start, index.stop, index.step]}
    if is_pandas(index, "PeriodIndex"):
        return node | {"ordinals": writer.array(index.asi8, place), "frequency": index.freqstr}
    if getattr(index, "tz", None) is not None:
        node["zone"] = _zone(index)
    values = np.asarray(index.tz_convert(None) if "zone" in node else index)
    if values.dtype.kind not in "biufmM":
        return node | {"labels": [label(entry) for entry in index]}
    if getattr(index, "freq", None) is not None:
        node["offset"] = _write_offset(writer, index.freq, place)
    return node | {
        "values": writer.array(values, place),
        "frequency": getattr(index, "freqstr", None),
    }


def _write_offset(writer: Writer, offset: Any, place: str) -> dict[str, Any] | None:
    """A frequency by its arguments, since its short name leaves out holidays, hours and more."""
    arguments = {"n": offset.n, "normalize": offset.normalize, **offset.kwds}
    if calendar := arguments.pop("calendar", None):
        weekmask = "".join(map(str, calendar.weekmask.astype(int)))
        arguments |= {"weekmask": weekmask, "holidays": calendar.holidays}

    def written(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return writer.array(value, f"{place}/holidays")
        if isinstance(value, tuple):
            return [time.isoformat("minutes") for time in value]
        if isinstance(value, datetime.timedelta):
            return {"nanoseconds": require_pandas().Timedelta(value).as_unit("ns").value}
        return {"weekday": value.weekday, "n": value.n} if hasattr(value, "n") else label(value)

    name = type(offset).__name__
    if getattr(require_pandas().offsets, name, None) is type(offset):
        return {"class": name, "arguments": {key: written(a) for key, a in arguments.items()}}
    warnings.warn(
        f"The frequency {name} is code, and is not saved with the dates. To keep it, use one from "
        f"pandas.offsets, such as CustomBusinessDay(holidays=...).",
        stacklevel=2,
    )
    return None


def _read_offset(pandas: Any, reader: Reader, node: dict[str, Any]) -> Any:
    def read(value: Any) -> Any:
        if not isinstance(value, dict):
            return value
        if "weekday" in value:
            return importlib.import_module("dateutil.relativedelta").weekday(**value)
        return list(reader.array(value)) if "array" in value else pandas.Timedelta(**value)

    if "offset" not in node:
        if re.search("C|bh|BH|<", node["frequency"]):
            warnings.warn(
                f"The file names the frequency {node['frequency']}, but none of its holidays, "
                f"hours or other settings. Take later dates from the original index.",
                stacklevel=2,
            )
        return node["frequency"]
    if node["offset"] is None:
        return None
    cls = getattr(pandas.offsets, node["offset"]["class"], None)
    if not (isinstance(cls, type) and issubclass(cls, pandas.offsets.BaseOffset)):
        raise KeyError(node["offset"]["class"])
    return cls(**{key: read(a) for key, a in node["offset"]["arguments"].items()})


def _zone(index: Any) -> str:
    """The offset if it never changes, and otherwise the name in the time zone database."""
    name = str(index.tz).removesuffix("')").rpartition("zoneinfo/")[2].removeprefix("tzfile('")
    if (offset := index.tz.utcoffset(None)) is not None and not hasattr(index.tz, "key"):
        name = str(datetime.timezone(offset))
    with contextlib.suppress(KeyError, ValueError, OSError):
        if index.tz_convert(name).tz_localize(None).equals(index.tz_localize(None)):
            return name
    warnings.warn(
        f"The time zone {index.tz} has no standard name, so the dates are saved in UTC. To keep "
        f"it, convert the index to a zone such as 'Europe/Paris'.",
        stacklevel=2,
    )
    return "UTC"


def _read_index(pandas: Any, reader: Reader, node: dict[str, Any], most_rows: float) -> Any:
    if "levels" in node:
        levels = [_read_index(pandas, reader, level, most_rows) for level in node["levels"]]
        return pandas.MultiIndex.from_arrays(levels)
    if "range" in node:
        index = pandas.RangeIndex(*node["range"])
        if abs(index.stop - index.start) > most_rows * abs(index.step):
            raise IndexError("the index is longer than the data")
    elif "ordinals" in node:
        ordinals = reader.array(node["ordinals"])
        index = pandas.PeriodIndex.from_ordinals(ordinals, freq=node["frequency"])
    elif "labels" in node:
        index = pandas.Index(list(map(from_label, node["labels"])), tupleize_cols=False)
    else:
        index = pandas.Index(reader.array(node["values"]))
        if "zone" in node:
            index = index.tz_localize("UTC").tz_convert(node["zone"])
        if node["frequency"]:
            frequency = _read_offset(pandas, reader, node)
            with contextlib.suppress(ValueError):  # pandas has renamed some
                index = type(index)(index, freq=frequency)
    return index.rename(from_label(node["name"]))
