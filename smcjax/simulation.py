"""Draws that run forwards: whole series, and forecasts of a model that reads its observations."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.leaves import at_step, is_valid
from smcjax.core.linalg import matmul, psd_cholesky
from smcjax.core.marginals import Forecast, WeightedPoints
from smcjax.core.method import Method
from smcjax.core.model import Model
from smcjax.core.past import WithPast, first_past, has_past, next_past, with_past
from smcjax.core.program import program
from smcjax.core.series import Series
from smcjax.core.steps import Step, signature
from smcjax.core.types import PyTree, blank_unless, is_float, prepend, take
from smcjax.dist.mixture import Mixture
from smcjax.gaussian.marginals import GaussianMarginals, Layout
from smcjax.gaussian.structure import last_step
from smcjax.particle.resampling import by_strata

_FEWEST_PATHS, _MOST_PATHS, _MOST_VALUES = 1024, 16384, 2**24


@program
def whole_series(model: Model, inputs: PyTree, key: Array, num_steps: int) -> tuple[PyTree, PyTree]:
    """States and observations, with time first."""
    as_state = signature(model, inputs).as_state

    def advance(before: PyTree, t: Array) -> tuple[PyTree, tuple[PyTree, PyTree]]:
        step = Step(at_step(model, t), t, None, take(inputs, t))
        x, y, past = _draw(step, as_state, before, jax.random.fold_in(key, t))
        return (x, past), (x, y)

    start = first_past(at_step(model, 0)) if has_past(model) else None
    after, first = advance((None, start), jnp.asarray(0))
    _, rest = jax.lax.scan(advance, after, jnp.arange(1, num_steps))
    return blank_unless(is_valid(model), prepend(first, rest))


def num_paths(method: Method, model: Model, series: Series, num_steps: int) -> int:
    """As many as fit in a modest memory, and at least as many as the particles."""
    shapes = signature(model, series.one().inputs)
    each = num_steps * Layout.of((shapes.state, shapes.observation)).size
    room = _MOST_VALUES // (each * series.total_steps // series.num_steps)
    return max(min(room, _MOST_PATHS), _FEWEST_PATHS, getattr(method, "size", 0))


def forecast(
    method: Method,
    num_steps: int,
    count: int,
    model: Model,
    series: Series,
    key: Array,
    future_inputs: PyTree,
) -> Forecast:
    """From `count` paths, each of which begins at a draw of the last state and has its own past."""
    filter_key, start_key, path_key, mixture_key = jax.random.split(key, 4)
    as_state, weights = signature(model, series.inputs).as_state, jnp.full(count, 1 / count)
    end = last_step(series)

    def advance(before: PyTree, ahead: Array) -> tuple[PyTree, Forecast]:
        t = end + 1 + ahead
        step = Step(at_step(model, t), t, None, take(future_inputs, ahead))
        keys = jax.random.split(jax.random.fold_in(path_key, ahead), count)
        x, _, past = jax.vmap(functools.partial(_draw, step, as_state))(before, keys)
        widened = step._replace(model=_PastInState._unflatten((), (step.model,)))
        seen = Mixture.of(widened, (x, before[1]), weights, mixture_key)
        return (x, past), Forecast(WeightedPoints(points=x, weights=weights), seen)

    given: Any = with_past(model, series)
    x, is_sound, collapsed = _last_states(method, given, series, filter_key, start_key, count)
    last = Step.of(given, series, end)
    past = next_past(at_step(model, end), last.model.past, last.y, last.u)
    pasts = jax.tree.map(lambda a: jnp.broadcast_to(a, (count, *a.shape)), past)
    found = jax.lax.scan(advance, (as_state(x), pasts), jnp.arange(num_steps))[1]
    known = is_valid(model) & is_sound
    found = jax.tree.map(lambda a: jnp.where(known, a, jnp.nan) if is_float(a) else a, found)
    flags = None if collapsed is None else jnp.full(num_steps, collapsed.any())
    return Forecast(*(part.replace(collapsed=flags) for part in found))


class _PastInState(Model):
    """The observation of a model at one step, given a pair of a state and a past."""

    model: Any

    def observation(self, x: PyTree, u: PyTree) -> Any:
        return WithPast.of(self.model, x[1]).observation(x[0], u)


def _draw(step: Step, as_state: Any, before: PyTree, key: Array) -> PyTree:
    """From the state and the past before: a state, its observation, and the past after that."""
    previous, past = before
    given = step._replace(model=WithPast.of(step.model, past))
    state_key, observation_key = jax.random.split(key)
    x = as_state(given.prior(previous).sample(state_key))
    y = given.observation(x).sample(observation_key)
    return x, y, next_past(step.model, past, y, step.u)


def _last_states(
    method: Method, model: Model, series: Series, filter_key: Array, key: Array, count: int
) -> tuple[PyTree, Array, Array | None]:
    """Draws from the filter at its last step, whether it has an answer, and any of its flags."""
    posterior = method.filter(model, series, filter_key if method.is_random else None)
    last, is_sound = take(posterior._states, last_step(series)), posterior.first_bad_step < 0
    if isinstance(last, WeightedPoints):
        x = take(last.points, by_strata(jax.random.uniform(key), last.weights, count))
    elif isinstance(last, GaussianMarginals):
        noise = jax.random.normal(key, (count, last.layout.size))
        flat = last.flat_mean + matmul(noise, psd_cholesky(last.cov, strict=False).T)
        x, is_sound = last.layout.unflatten(flat), is_sound & jnp.isfinite(last.cov).all()
    else:  # the marginals of a Rao-Blackwellised filter leave out the covariances
        paths, _ = method.flagged_paths(model, series, key, _FEWEST_PATHS)
        x = take(paths, (jnp.arange(count) % _FEWEST_PATHS, last_step(series)))
    return x, is_sound, getattr(posterior, "collapsed", None)
