"""The inference verbs. Each checks its arguments, pads the series, and calls the method."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax import simulation
from smcjax.core.checks import check_count, check_coverage, check_key, check_model, match_series
from smcjax.core.control import namespace, on_host
from smcjax.core.inputs import check_rounding, is_read
from smcjax.core.labels import Labels, labels_of, with_future
from smcjax.core.leaves import is_valid, with_symmetric_covariances
from smcjax.core.marginals import Forecast
from smcjax.core.memory import check_fits, num_bytes
from smcjax.core.method import Method
from smcjax.core.model import Model
from smcjax.core.padding import without_last
from smcjax.core.past import given_past, has_past
from smcjax.core.posterior import Posterior, Source, presented
from smcjax.core.program import program
from smcjax.core.series import Panel, Series, as_inputs, as_series, count_rows, over_series
from smcjax.core.steps import describe_shapes, signature
from smcjax.core.types import PyTree, blank_unless, is_concrete, is_float, take
from smcjax.particle.engine import Particles
from smcjax.particle.simulated import describe_nan


def simulate(
    model: Model,
    num_steps: int,
    *,
    inputs: Any = None,
    key: Array | None = None,
    method: Method | None = None,
) -> tuple[PyTree, PyTree]:
    """Draw `(states, observations)` from the model, with time first. `method` has no effect."""
    model, num_steps = check_model(model), check_count("num_steps", num_steps)
    labels_of(None, inputs)
    inputs = as_inputs(inputs, is_read=functools.partial(is_read, model))
    if inputs is not None and count_rows(inputs, "inputs") != num_steps:
        raise ValueError(
            f"inputs has {count_rows(inputs, 'inputs')} rows but num_steps is {num_steps}. "
            f"Give one row of inputs for each step."
        )
    check_coverage(model, num_steps)
    _check_length(model, Series(None, inputs), num_steps, f"num_steps={num_steps:,}")
    check_rounding(model, Series(None, inputs))
    key = check_key(key, "simulate draws random numbers")
    states, y = simulation.whole_series(model, inputs, key, num_steps)
    if signature(model, inputs).is_simulated and is_concrete(states):
        marks = jax.tree.map(lambda a: np.isnan(a).reshape(num_steps, -1).any(axis=1), states)
        t = int(np.argmax(np.any(jax.tree.leaves(marks), axis=0)))
        if failure := describe_nan(take(marks, t), t):
            warnings.warn(f"The simulation failed: {failure}", stacklevel=2)
    return states, y


def log_likelihood(
    model: Model,
    y: Any,
    *,
    inputs: Any = None,
    key: Array | None = None,
    method: Method | None = None,
) -> Array:
    """log p(y), summed over a `Panel`. Its `jax.grad` with respect to the model is the score."""
    source = doubted(prepare(model, y, inputs, key, method).padded())
    if not (source.method.is_random and is_concrete(source)):
        method = source.method.for_gradient(source.model, source.series)
        return total_log_likelihood_of(source._replace(method=method))
    value, collapsed = estimate_of(source)
    source.warn_of_failure(value)
    source.warn_if(collapsed)
    return value


def filter(
    model: Model,
    y: Any,
    *,
    inputs: Any = None,
    key: Array | None = None,
    method: Method | None = None,
) -> Any:
    """The posterior of each state, given the observations up to its step."""
    given = prepare(model, y, inputs, key, method)
    source = _keeping(given.padded())
    posterior = warned_of_collapse(source, posterior_of(source, smoothed=False))
    return presented(_unpadded(posterior, given.series), labels_of(y, inputs))


def smooth(
    model: Model,
    y: Any,
    *,
    inputs: Any = None,
    key: Array | None = None,
    method: Method | None = None,
) -> Any:
    """The posterior of each state, given the whole series."""
    given = prepare(model, y, inputs, key, method)
    source = given.padded()
    source.method.check_smoothing(source.model, source.series)
    posterior = warned_of_collapse(source, posterior_of(_keeping(source), smoothed=True))
    return presented(_unpadded(posterior, given.series), labels_of(y, inputs))


def sample_paths(
    model: Model,
    y: Any,
    num_paths: int,
    *,
    inputs: Any = None,
    key: Array | None = None,
    method: Method | None = None,
) -> PyTree:
    """Whole state paths drawn from the posterior, with leaves `(num_paths, T, ...)`."""
    given = prepare(model, y, inputs, key, method)
    source = _keeping(given.padded())
    source.method.check_smoothing(source.model, source.series)
    source = source._replace(key=check_key(key, "sample_paths draws random numbers"))
    num_paths = check_count("num_paths", num_paths)
    each = num_bytes(signature(given.model, given.series.one().inputs).state)
    needed = 2 * each * num_paths * source.series.total_steps
    check_fits(needed, f"num_paths={num_paths:,}", "Draw fewer in each call.")
    paths, collapsed = _sample_paths(_lean(source), num_paths)
    source.warn_if(collapsed)
    padding = source.series.num_steps - given.series.num_steps
    paths = without_last(paths, padding, axis=1 + given.series.is_stack)
    return presented(paths, labels_of(y, inputs), time_axis=1)


def most_likely_path(
    model: Model,
    y: Any,
    *,
    inputs: Any = None,
    key: Array | None = None,
    method: Method | None = None,
) -> PyTree:
    """The state path with the highest posterior density.

    If no path is possible this raises or, when traced, gives NaN (-1 for integer states).
    """
    given = prepare(model, y, inputs, key, method)
    source, axis = _keeping(given.padded()), int(given.series.is_stack)
    padding = source.series.num_steps - given.series.num_steps
    path, collapsed = _most_likely_path(_lean(source))
    path = without_last(path, padding, axis)
    if is_concrete(path) and all(
        _is_blank(np.asarray(a)).all(axis).any() for a in jax.tree.leaves(path) if a.size
    ):
        bad = np.asarray(posterior_of(source, smoothed=False).first_bad_step).max()
        if bad >= 0:
            raise ValueError(
                f"No path exists: step {bad} is impossible under the model. Check that "
                f"observation, and the model's zero probabilities."
            )
    source.warn_if(collapsed)
    return presented(path, labels_of(y, inputs))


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
    _check_length(source.model, source.series.one(), count, f"num_steps={num_steps:,}")
    future = _future_inputs(future_inputs, y, source, num_steps)
    labels = _forecast_labels(y, inputs, future_inputs).replace(past=source.series.y)
    source = source.padded()
    run: Callable[[Source], Forecast]
    if has_past(source.model) and num_steps > 1:
        reason = "A forecast of several steps feeds simulated observations to the model's past"
        source = _keeping(source._replace(key=check_key(key, reason)))
        run = functools.partial(_simulated_forecast, future=future, num_steps=num_steps)
    else:
        source = _keeping(source._replace(series=_with_gaps(source.series, future, num_steps)))
        source = source._replace(method=source.method.for_forecast(*source[1:3], num_steps))
        run = functools.partial(_forecast, num_steps=num_steps)
    found = source.escalating(run, lambda a: a.states.collapsed)
    source.warn_if(found.states.collapsed, start=None)
    return presented(found, labels, time_axis=None)


def choose_method(model: Model, method: Any) -> Method:
    method = method or model.default_method() or Particles()
    if not isinstance(method, Method):
        raise TypeError(
            f"method is {method!r}. Pass an instance such as smc.Particles() or smc.Kalman()."
        )
    return method.specialized(model)


def prepare(model: Any, y: Any, inputs: Any, key: Any, method: Any) -> Source:
    """Convert and check the arguments that every verb shares."""
    model = check_model(model)
    series = match_series(model, as_series(y, inputs, functools.partial(is_read, model)))
    method = choose_method(model, method).adapted(model, series)
    if signature(model, series.one().inputs).is_simulated and not method.is_simulated:
        raise ValueError(
            f"{type(method).__name__} needs a density, but {type(model).__name__} can only be "
            f"simulated. Use method=smc.Particles()."
        )
    method.check(model, series)
    reason = f"{type(method).__name__} draws random numbers"
    return Source(method, model, series, check_key(key, reason) if method.is_random else None)


def _check_length(model: Model, series: Series, count: int, what: str) -> None:
    shapes = signature(model, series.inputs)
    check_fits(2 * count * num_bytes((shapes.state, shapes.observation)), what, "Ask for fewer.")


def _keeping(source: Source) -> Source:
    """The checks of a verb that keeps a result for each step."""
    source.method.check_history(source.model, source.series)
    return doubted(source, stacklevel=4)


def doubted(source: Source, stacklevel: int = 3) -> Source:
    """The method's doubt is a warning or, for a traced call, an invalid model, which gives NaN."""
    if not is_concrete(source):
        return _invalid_if_far_off(source)
    if doubt := source.method.doubt(source.model, source.series):
        warnings.warn(doubt, stacklevel=stacklevel)
    return source


def _invalid_if_far_off(source: Source) -> Source:
    method, model, series, _ = source
    is_off = method.is_far_off(model, series)
    if is_off is None:
        return source
    if any(map(is_float, jax.tree.leaves(model))):
        return source._replace(model=_spoilt(model, is_off, jnp.nan))
    # Without a parameter to spoil, the data become impossible.
    return source._replace(series=series._replace(y=_spoilt(series.y, is_off, jnp.inf)))


@program
def _spoilt(tree: PyTree, condition: Array, value: float) -> PyTree:
    factor = jnp.where(condition, value, 1)
    return jax.tree.map(lambda a: a * factor.astype(a.dtype) if is_float(a) else a, tree)


def warned_of_collapse(source: Source, posterior: Posterior, stacklevel: int = 4) -> Posterior:
    if (collapsed := _collapsed(posterior)) is not None:
        source.warn_of_failure(posterior.log_likelihood, stacklevel)
        posterior._first_source().warn_if(collapsed, stacklevel)
    return posterior


def _collapsed(posterior: Posterior) -> Array | None:
    return getattr(posterior, "collapsed", None)


def _lean(source: Source) -> Source:
    """For a verb that is compiled whole: without the branches that a concrete call cannot take."""
    return source._replace(method=source.method.for_tracing(source.model, source.series))


def _unpadded(posterior: Posterior, given: Series) -> Posterior:
    is_padded = posterior._source.series.length is not None
    return posterior._without_padding(given.num_steps) if is_padded else posterior


def _each(source: Source, verb: Callable[..., PyTree]) -> PyTree:
    """`verb(model, series, key)` for one series, or stacked for a stack."""
    _, model, series, key = source
    model, verb = with_symmetric_covariances(on_host(model)), given_past(verb)
    if series.is_stack:
        return over_series(functools.partial(verb, model), series, key)
    return verb(model, series, key)


def _runs_in_stages(source: Source) -> bool:
    """Whether the host can call the method's own programs. Such a model has been checked."""
    return is_concrete(source) and not source.series.is_stack


def _is_blank(a: np.ndarray) -> np.ndarray:
    return np.isnan(a) if is_float(a) else a == -1


def total_log_likelihood_of(source: Source) -> Array:
    if _runs_in_stages(source):
        return _each(source, source.method.log_likelihood)
    return _total_log_likelihood(source)


def estimate_of(source: Source) -> tuple[Array, PyTree]:
    """For a concrete call, the log-likelihood and the flags of where particles collapsed."""
    if _runs_in_stages(source):
        return _each(source, source.method.estimate)
    return _estimate(_lean(source))


def posterior_of(source: Source, smoothed: bool) -> Posterior:
    def run(source: Source) -> Posterior:
        if _runs_in_stages(source):
            return _each(source, source.method.smooth if smoothed else source.method.filter)
        return _posterior(_lean(source) if smoothed else source, smoothed)

    posterior = run(source) if smoothed else source.escalating(run, _collapsed)
    return posterior._by(source.method)


@program
def _estimate(source: Source) -> tuple[Array, PyTree]:
    values, collapsed = _each(source, source.method.estimate)
    return values.sum(), collapsed


@program
def _total_log_likelihood(source: Source) -> Array:
    # Multiplying, unlike `where`, makes the gradient of an invalid model NaN as well.
    validity = jnp.where(is_valid(source.model), 1, jnp.nan)
    return validity * _each(source, source.method.log_likelihood).sum()


@program
def _posterior(source: Source, smoothed: bool) -> Posterior:
    posterior = _each(source, source.method.smooth if smoothed else source.method.filter)
    valid = is_valid(source.model)
    return posterior.replace(
        log_likelihood=jnp.where(valid, posterior.log_likelihood, jnp.nan),
        first_bad_step=jnp.where(valid, posterior.first_bad_step, 0),
    )


@program
def _sample_paths(source: Source, num_paths: int) -> PyTree:
    def of_series(model: Model, series: Series, key: Array) -> PyTree:
        paths, collapsed = source.method.flagged_paths(model, series, key, num_paths)
        return jax.vmap(lambda path: _blank_path(model, series, path))(paths), collapsed

    return _each(source, of_series)


@program
def _most_likely_path(source: Source) -> PyTree:
    def of_series(model: Model, series: Series, key: Array | None) -> PyTree:
        path, collapsed = source.method.flagged_mode(model, series, key)
        return _blank_path(model, series, path), collapsed

    return _each(source, of_series)


def _blank_path(model: Model, series: Series, path: PyTree) -> PyTree:
    known = is_valid(model) & series.is_real(jnp.arange(series.num_steps))
    return blank_unless(known, path)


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

        def ahead(a: Array) -> Array:
            rows = jax.lax.dynamic_slice_in_dim(a, end, num_steps)
            return jnp.where(known, rows, jnp.nan) if is_float(a) else rows

        return jax.tree.map(ahead, whole)

    return _each(source, of_series)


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
