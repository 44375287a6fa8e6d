"""What `infer_spikes` returns."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from jax import Array

from smcjax.calcium.model import Calcium
from smcjax.calcium.solve import ERRORS, Found, Problem
from smcjax.core.control import on_device
from smcjax.core.frames import require_pandas
from smcjax.core.labels import labels_of
from smcjax.core.series import position
from smcjax.core.transform import with_entries
from smcjax.inference import prepare
from smcjax.learn.default import choose_optimizer
from smcjax.learn.objective import Objective, Outcome
from smcjax.learn.result import Fit
from smcjax.learn.row import Row
from smcjax.learn.state import FitState
from smcjax.learn.status import Verdict

_COLUMNS = "dff", "spikes", "spikes_std", "calcium", "calcium_low", "calcium_high", "baseline"
_ARRAYS = *_COLUMNS, "spikes_by_step", "collapsed"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Neuron:
    """One neuron's spikes. Each array has a row for each frame, gaps included.

    Attributes:
        dff: the trace as it was given.
        spikes, spikes_std: the mean and standard deviation of the count since the frame before.
            The second includes the doubt about the size of one spike.
        spikes_by_step: `(T, steps_per_frame)` that mean, divided among the frame's steps.
        calcium: the trace without its noise, in the units of `dff` and with its baseline.
        calcium_low, calcium_high: a 90% band around it.
        baseline: the part of `calcium` that is not the indicator's response.
        collapsed: where one particle of a run took nearly all the weight. Spreads may be too small.
        fit: the parameters.
        status: `settled` if nothing is in doubt. Otherwise a label, a colon and an explanation.
        total_low, total_high: a 90% interval for the total count, over the sizes of one spike that
            the trace allows. An end that the trace does not limit is 0 or infinite.
    """

    dff: np.ndarray
    spikes: np.ndarray
    spikes_std: np.ndarray
    spikes_by_step: np.ndarray
    calcium: np.ndarray
    calcium_low: np.ndarray
    calcium_high: np.ndarray
    baseline: np.ndarray
    frame_rate: float
    fit: Fit
    _index: Any = None
    collapsed: Any = False
    status: str = "settled"
    total_low: float = math.nan
    total_high: float = math.nan

    def to_pandas(self) -> Any:
        """A DataFrame with a row for each frame, on the trace's own index or on seconds."""
        pandas, index = require_pandas(), self._index
        if index is None:
            index = pandas.Index(np.arange(len(self.dff)) / self.frame_rate, name="seconds")
        return pandas.DataFrame({name: getattr(self, name) for name in _COLUMNS}, index)

    def __repr__(self) -> str:
        return (
            f"Neuron({self.spikes.sum():.1f} expected spikes, 90% from {self.total_low:.0f} to "
            f"{self.total_high:.0f}, in {len(self.dff):,} frames at {self.frame_rate:g} Hz; "
            f"{self.status.partition(':')[0]})"
        )


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Population:
    """Several neurons. `population[i]` or `population[name]` is a `Neuron`.

    A neuron's arrays can be read here too, stacked with neurons first and padded with NaN. So can
    `status`, `total_low` and `total_high`, with an entry for each neuron.
    """

    names: tuple[Any, ...] | None
    _neurons: tuple[Neuron, ...]

    def __len__(self) -> int:
        return len(self._neurons)

    def __getitem__(self, which: Any) -> Neuron:
        return self._neurons[position(which, self.names, len(self))]

    def __iter__(self) -> Iterator[Neuron]:
        return iter(self._neurons)

    def __getattr__(self, name: str) -> np.ndarray:
        if name in ("status", "total_low", "total_high"):
            return np.array([getattr(neuron, name) for neuron in self])
        if name not in _ARRAYS:
            raise AttributeError(f"A Population has no {name}. Pick a neuron first, as in [0].")
        arrays = [getattr(neuron, name) for neuron in self]
        stack = np.full((len(self), *max(a.shape for a in arrays)), np.nan)
        for row, array in zip(stack, arrays, strict=True):
            row[: len(array)] = array
        return stack

    def to_pandas(self) -> Any:
        """Every neuron's DataFrame, one below the other."""
        keys = list(self.names or range(len(self)))
        return require_pandas().concat([a.to_pandas() for a in self], keys=keys, names=["neuron"])

    def __repr__(self) -> str:
        return f"Population({len(self):,} neurons)"


def neuron_of(problem: Problem, found: Found, key: Array) -> Neuron:
    arrays: Any = {name: found[name] for name in _ARRAYS[1:]}
    return Neuron(
        dff=problem.trace.dff,
        frame_rate=problem.frame_rate,
        fit=_fit_of(problem, found, key),
        status=str(found["status"]),
        total_low=float(found["total_low"]),
        total_high=float(found["total_high"]),
        _index=problem.trace.index,
        **arrays,
    )


def _fit_of(problem: Problem, found: Found, key: Array) -> Fit:
    """As if loaded: `resume` and `posterior` use the general filter, from the fitted model."""
    trace, _, like, held = problem
    y, inputs = (trace.y, trace.inputs) if len(trace.y) else (np.full(1, np.nan), None)
    source = prepare(like if len(trace.y) else Calcium(step=1.0), y, inputs, key, problem.method)
    is_free, dtype = ~held.of_entries(like), np.asarray(like.step).dtype
    row = Row(
        Verdict.read(str(found["verdict"])),
        found["estimates"].astype(dtype),
        covariance=np.where(is_free & is_free[:, None], np.nan, 0),
        monte_carlo_variance=np.where(is_free, np.nan, 0),
        history=found["history"],
        parameter_history=found["parameter_history"].astype(dtype),
        log_likelihood=float(found["log_likelihood"]),
        num_parameters=int(is_free.sum()),
    )
    errors: Any = {name: found[name][()] for name in ERRORS if name in found}
    row = row._replace(**errors)
    objective = Objective(series=source.series, method=source.method, held=held)
    model = on_device(with_entries(like, row.estimates, keep=True))
    state = FitState(
        model=model,
        log_likelihood=np.asarray(row.log_likelihood),
        iteration=np.asarray(len(row.history)),
        _outcome=np.asarray(Outcome.SETTLED),
        _measured=model,
        _memory=None,
        _objective=objective,
        _optimizer=choose_optimizer(None, objective, like),
        _key=key,
    )
    return Fit._of(row, like, state, labels_of(y, inputs))
