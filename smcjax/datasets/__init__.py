"""A few small public series.

| Name | What, and whose |
|---|---|
| `oil` | Daily West Texas Intermediate spot price, 2005-2008 (FRED series DCOILWTICO) |
| `nile` | Annual flow of the Nile, 1871-1970 (Cobb 1978) |
| `earthquakes` | Earthquakes of magnitude 7 and above, 1900-2006 (Zucchini and MacDonald 2009) |
| `polio` | US monthly polio cases, 1970-1983 (US CDC; Zeger 1988) |
| `santafe_laser` | Intensity of a chaotic laser: series A of the Santa Fe competition, continued |
| `school_flu` | Boys in bed with influenza, of 763 (British Medical Journal, 4 March 1978) |
"""

import csv
import dataclasses
from importlib import resources

import numpy as np

from smcjax.core.record import suggest

__all__ = ["NAMES", "Dataset", "load"]

_COLUMNS: dict[str, tuple[str, tuple[str, ...]]] = {
    "earthquakes": ("count", ()),
    "nile": ("volume", ()),
    "oil": ("return_pct", ()),
    "polio": ("cases", ("trend", "cos12", "sin12", "cos6", "sin6")),
    "santafe_laser": ("intensity", ()),
    "school_flu": ("in_bed", ()),
}
NAMES = tuple(_COLUMNS)


@dataclasses.dataclass(frozen=True)
class Dataset:
    """One series.

    Attributes:
        y: `(T,)` the observations, with NaN at gaps. For `oil`, 100 × the log return.
        inputs: `(T, K)` regressors, or `None`.
        columns: every column of the file by name, dates included.
    """

    y: np.ndarray
    inputs: np.ndarray | None
    columns: dict[str, np.ndarray]


def load(name: str) -> Dataset:
    """Read one of `NAMES`."""
    if name not in _COLUMNS:
        raise ValueError(f"There is no data set {name!r}. {suggest(str(name), NAMES)}")
    text = _read(name).decode()
    columns = {
        title: np.array([cell or "nan" for cell in cells], "M8[D]" if title == "date" else float)
        for title, *cells in zip(*csv.reader(text.splitlines()), strict=True)
    }
    observed, regressors = _COLUMNS[name]
    inputs = np.column_stack([columns[title] for title in regressors]) if regressors else None
    return Dataset(columns[observed], inputs, columns)


def _read(name: str) -> bytes:
    return resources.files(__name__).joinpath(f"{name}.csv").read_bytes()
