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
from smcjax.core.control import on_host
from smcjax.core.inputs import check_rounding, is_read
from smcjax.core.labels import labels_of
from smcjax.core.leaves import is_valid, with_symmetric_covariances
from smcjax.core.memory import check_fits, num_bytes
from smcjax.core.method import Method
from smcjax.core.model import Model
from smcjax.core.padding import without_last
from smcjax.core.past import given_past
from smcjax.core.posterior import Posterior, Source, presented
from smcjax.core.program import program
from smcjax.core.series import Series, as_inputs, as_series, count_rows, over_series
from smcjax.core.steps import signature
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
    check_length(model, Series(None, inputs), num_steps, f"num_steps={num_steps:,}")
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
    source = keeping_history(given.padded())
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
    posterior = warned_of_collapse(source, posterior_of(keeping_history(source), smoothed=True))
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
    source = keeping_history(given.padded())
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
    source, axis = keeping_history(given.padded()), int(given.series.is_stack)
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


def check_length(model: Model, series: Series, count: int, what: str) -> None:
    shapes = signature(model, series.inputs)
    check_fits(2 * count * num_bytes((shapes.state, shapes.observation)), what, "Ask for fewer.")


def keeping_history(source: Source) -> Source:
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


def for_each_series(source: Source, verb: Callable[..., PyTree]) -> PyTree:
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
        return for_each_series(source, source.method.log_likelihood)
    return _total_log_likelihood(source)


def estimate_of(source: Source) -> tuple[Array, PyTree]:
    """For a concrete call, the log-likelihood and the flags of where particles collapsed."""
    if _runs_in_stages(source):
        return for_each_series(source, source.method.estimate)
    return _estimate(_lean(source))


def posterior_of(source: Source, smoothed: bool) -> Posterior:
    def run(source: Source) -> Posterior:
        if _runs_in_stages(source):
            return for_each_series(
                source, source.method.smooth if smoothed else source.method.filter
            )
        return _posterior(_lean(source) if smoothed else source, smoothed)

    posterior = run(source) if smoothed else source.escalating(run, _collapsed)
    return posterior._by(source.method)


@program
def _estimate(source: Source) -> tuple[Array, PyTree]:
    values, collapsed = for_each_series(source, source.method.estimate)
    return values.sum(), collapsed


@program
def _total_log_likelihood(source: Source) -> Array:
    # Multiplying, unlike `where`, makes the gradient of an invalid model NaN as well.
    validity = jnp.where(is_valid(source.model), 1, jnp.nan)
    return validity * for_each_series(source, source.method.log_likelihood).sum()


@program
def _posterior(source: Source, smoothed: bool) -> Posterior:
    posterior = for_each_series(source, source.method.smooth if smoothed else source.method.filter)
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

    return for_each_series(source, of_series)


@program
def _most_likely_path(source: Source) -> PyTree:
    def of_series(model: Model, series: Series, key: Array | None) -> PyTree:
        path, collapsed = source.method.flagged_mode(model, series, key)
        return _blank_path(model, series, path), collapsed

    return for_each_series(source, of_series)


def _blank_path(model: Model, series: Series, path: PyTree) -> PyTree:
    known = is_valid(model) & series.is_real(jnp.arange(series.num_steps))
    return blank_unless(known, path)
