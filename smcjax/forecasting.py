"""Forecasts: the filter run on through gaps or, for a model with a past, simulated paths."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from smcjax import simulation
from smcjax.core.checks import check_count, check_coverage, check_key
from smcjax.core.control import namespace
from smcjax.core.inputs import check_rounding, is_read
from smcjax.core.labels import Labels, labels_of, with_future
from smcjax.core.leaves import is_valid
from smcjax.core.marginals import Forecast
from smcjax.core.method import Method
from smcjax.core.model import Model
from smcjax.core.past import has_past
from smcjax.core.posterior import Source, presented
from smcjax.core.program import program
from smcjax.core.series import Panel, Series, as_inputs, over_series
from smcjax.core.steps import describe_shapes
from smcjax.core.types import PyTree, is_float, take
from smcjax.inference import check_length, for_each_series, keeping_history, prepare


def forecast(
    model: Model,
    y: Any,
    num_steps: int,
    *,
    inputs: Any = None,
    future_inputs: Any = None,
    key: Array | None = None,
    method: Method | None = None,
) -> Any:
    """The distributions of the next `num_steps` states and observations.

    A model with inputs needs `future_inputs`, with a row for each of those steps. For a `Panel`
    they are arranged as its own inputs are. Beyond one step, a model that keeps a past is
    forecast by simulation, and so needs a `key` with any method.
    """
    source = prepare(model, y, inputs, key, method)
    num_steps = check_count("num_steps", num_steps)
    check_coverage(source.model, source.series.num_steps + num_steps)
    count = num_steps * source.series.total_steps // source.series.num_steps
    check_length(source.model, source.series.one(), count, f"num_steps={num_steps:,}")
    future = _future_inputs(future_inputs, y, source, num_steps)
    labels = _forecast_labels(y, inputs, future_inputs).replace(past=source.series.y)
    source = source.padded()
    run: Callable[[Source], Forecast]
    if has_past(source.model) and num_steps > 1:
        reason = "A forecast of several steps feeds simulated observations to the model's past"
        source = keeping_history(source._replace(key=check_key(key, reason)))
        run = functools.partial(_simulated_forecast, future=future, num_steps=num_steps)
    else:
        source = keeping_history(
            source._replace(series=_with_gaps(source.series, future, num_steps))
        )
        source = source._replace(method=source.method.for_forecast(*source[1:3], num_steps))
        run = functools.partial(_forecast, num_steps=num_steps)
    found = source.escalating(run, lambda a: a.states.collapsed)
    source.warn_if(found.states.collapsed, start=None)
    return presented(found, labels, time_axis=None)


def ahead(source: Source, future: PyTree, num_steps: int) -> Forecast:
    """The same for a traced call whose arguments have been checked."""
    if has_past(source.model) and num_steps > 1:
        return _simulated_forecast(source, future, num_steps)
    longer = _with_gaps(source.series, future, num_steps)
    method = source.method.for_forecast(source.model, longer, num_steps)
    return _forecast(source._replace(method=method, series=longer), num_steps)


@program
def _with_gaps(stack: Series, future_inputs: PyTree, num_steps: int) -> Series:
    """Each series with `num_steps` gaps appended."""

    def of_series(series: Series, _: None, future: PyTree) -> Series:
        end = series.num_steps if series.length is None else series.length

        def extend(past: Array, rows: Array) -> Array:
            room = jnp.concatenate([past, rows])
            return jax.lax.dynamic_update_slice_in_dim(room, rows.astype(room.dtype), end, 0)

        gaps = jax.tree.map(lambda a: jnp.full((num_steps, *a.shape[1:]), jnp.nan), series.y)
        y, inputs = jax.tree.map(extend, (series.y, series.inputs), (gaps, future))
        return Series(y, inputs, None if series.length is None else series.length + num_steps)

    longer = over_series(of_series, stack, None, future_inputs)
    return longer if stack.is_stack else take(longer, 0)


@program
def _forecast(source: Source, num_steps: int) -> Forecast:
    """Filter series that end in `num_steps` gaps, and keep those steps."""

    def of_series(model: Model, longer: Series, key: Array | None) -> Forecast:
        end = (longer.num_steps if longer.length is None else longer.length) - num_steps
        posterior = source.method.filter(model, longer, key)
        whole = Forecast(posterior._states, source.method.predict(model, longer, key))
        known = is_valid(model) & (posterior.first_bad_step < 0)

        def last(a: Array) -> Array:
            rows = jax.lax.dynamic_slice_in_dim(a, end, num_steps)
            return jnp.where(known, rows, jnp.nan) if is_float(a) else rows

        return jax.tree.map(last, whole)

    return for_each_series(source, of_series)


@program
def _simulated_forecast(source: Source, future: PyTree, num_steps: int) -> Forecast:
    method, model, series, key = source
    count = simulation.num_paths(method, model, series, num_steps)
    of_series = functools.partial(simulation.forecast, method, num_steps, count, model)
    found = over_series(of_series, series, key, future)
    return found if series.is_stack else take(found, 0)


def _by_series(future_inputs: Any, y: Any) -> Any:
    if not isinstance(y, Panel):
        return [future_inputs]
    if not (isinstance(future_inputs, dict) and y.names):
        return future_inputs
    if absent := [name for name in y.names if name not in future_inputs]:
        raise ValueError(f"future_inputs has no series {absent[0]!r}. Give an entry for each.")
    return [future_inputs[name] for name in y.names]


def _forecast_labels(y: Any, inputs: Any, future_inputs: Any) -> Labels:
    labels = labels_of(y, inputs)
    if not isinstance(y, Panel):
        return with_future(labels, future_inputs)
    if future_inputs is None:
        return labels
    members = enumerate(_by_series(future_inputs, y))
    return labels.replace(members=tuple(with_future(labels.member(i), a) for i, a in members))


def _future_inputs(given: Any, y: Any, source: Source, num_steps: int) -> PyTree:
    """The inputs of the forecast steps, stacked over series."""
    series, reads = source.series, functools.partial(is_read, source.model)
    if (given is None) != (series.inputs is None):
        raise ValueError(
            "inputs and future_inputs go together. Give both, with a row of future_inputs for "
            "each step of the forecast, or neither."
        )
    if given is None:
        return None
    members = [as_inputs(member, "future_inputs", reads) for member in _by_series(given, y)]
    wanted = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct((num_steps, *a.shape[1:]), a.dtype), series.one().inputs
    )
    count = len(y) if isinstance(y, Panel) else 1
    if [describe_shapes(member) for member in members] != count * [describe_shapes(wanted)]:
        raise ValueError(
            f"future_inputs has shape {describe_shapes(members)}, but each of the {count} series "
            f"needs {describe_shapes(wanted)}. Give one row for each step of the forecast."
        )
    for member in members:
        check_rounding(source.model, Series(None, member), "future_inputs")
    return jax.tree.map(lambda *rows: namespace(rows).stack(rows), *members)
