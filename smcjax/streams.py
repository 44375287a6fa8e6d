"""The filter, one observation at a time, in constant memory."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax.core.checks import check_coverage, check_model, match_series
from smcjax.core.control import on_host
from smcjax.core.leaves import at_step, is_valid, named_leaves
from smcjax.core.marginals import Marginals, WeightedPoints, weighted_sum
from smcjax.core.method import Method
from smcjax.core.model import Model
from smcjax.core.past import WithPast, describe_past, first_past, has_past, next_past
from smcjax.core.posterior import Source
from smcjax.core.program import program
from smcjax.core.record import Record, static
from smcjax.core.series import Series, as_row
from smcjax.core.steps import Step
from smcjax.core.types import PyTree, blank_unless, is_concrete, take
from smcjax.gaussian.kalman import Kalman
from smcjax.inference import doubted, prepare


class FilterState(Record):
    """The state given the observations so far. It is a pytree, and so can be a `scan`'s carry.

    Attributes:
        log_likelihood: of those observations.
        num_steps: how many they are.
        first_bad_step: the first step whose likelihood is zero or NaN, or -1.
        collapsed: whether particles have collapsed at any step, after which the state and the
            log-likelihood are not to be trusted. `None` for a method without particles.
    """

    log_likelihood: Array
    num_steps: Array
    first_bad_step: Array
    collapsed: Array | None = None
    _rounding: Array
    _belief: PyTree
    _method: Method
    _key: Array | None
    _past: PyTree = None
    _sums: PyTree = None
    _additive: Callable[[PyTree, PyTree, PyTree, PyTree], PyTree] | None = static(None)

    @property
    def additive(self) -> PyTree:
        """The expected sum of the `additive` given to `filter_init`, given all the data so far."""
        if self._additive is None:
            raise AttributeError("There is no additive functional. Pass one to filter_init.")
        total = weighted_sum
        for _ in range(self.num_steps.ndim):
            total = jax.vmap(total)
        return total(self.probs, self._sums)

    @property
    def mean(self) -> PyTree:
        return blank_unless(self.first_bad_step < 0, self._marginals.mean)

    @property
    def std(self) -> PyTree:
        return blank_unless(self.first_bad_step < 0, self._marginals.std)

    def quantile(self, q: Any) -> PyTree:
        values = self._marginals.quantile(q)
        return blank_unless(
            jnp.broadcast_to(self.first_bad_step < 0, jnp.shape(q) + self.num_steps.shape), values
        )

    @property
    def cov(self) -> Array:
        """`(D, D)` for a Gaussian method."""
        return self._own("cov")

    @property
    def probs(self) -> Array:
        """`(K,)` the weight of each of `points`, for a discrete or a particle method."""
        return self._own("weights")

    @property
    def points(self) -> PyTree:
        """The particles, or the values that the state can take."""
        return self._own("points")

    @property
    def _marginals(self) -> Marginals:
        of_belief = self._method.stream_marginals
        for _ in range(self.num_steps.ndim):
            of_belief = jax.vmap(of_belief)
        return of_belief(self._belief)

    def _own(self, name: str) -> PyTree:
        if not hasattr(self._marginals, name):
            raise AttributeError(
                f"{type(self._method).__name__} gives no {name}. Use mean and std."
            )
        return blank_unless(self.first_bad_step < 0, getattr(self._marginals, name))


def filter_init(
    model: Model,
    y: Any,
    *,
    inputs: Any = None,
    key: Array | None = None,
    method: Method | None = None,
    additive: Callable[[PyTree, PyTree, PyTree, PyTree], PyTree] | None = None,
) -> FilterState:
    """The filter after the first observation. `y` and `inputs` are one row each.

    Args:
        additive: a function of `(previous, x, y, u)`. The state's `additive` is then its smoothed
            sum over every step after the first, without any backward pass.
    """
    source = prepare(model, *as_row(y, inputs)[:2], key, method)
    # Only Kalman's doubt is about the start. The others' are judged from each belief.
    method, model, series, key = doubted(source) if isinstance(source.method, Kalman) else source
    method = method if additive is None else method.for_forward_smoothing()
    return _checked_step(model, before_any(method, key).replace(_additive=additive), series)


def filter_step(model: Model, state: FilterState, y: Any, *, inputs: Any = None) -> FilterState:
    """The filter after one more observation. `model` may have changed since the last."""
    if not isinstance(state, FilterState):
        raise TypeError(f"state is a {type(state).__name__}. Start with smc.filter_init.")
    model = check_model(model)
    return _checked_step(model, state, next_row(model, state.num_steps, y, inputs))


def filtered(source: Source) -> FilterState:
    """The stream after a whole series, whose arguments have been checked."""
    method, model, series, key = source
    if series.is_stack:
        raise ValueError(
            "A stream follows one series. Start one with smc.filter_init(fit.model, y)."
        )
    rows, length = on_host(series[:2]), series.num_steps if series.length is None else series.length
    first = Series(*take(rows, slice(1)))
    state = _checked_step(model, before_any(method, key), first)
    if length > 1:
        before, state = state, _through(model, state, rows, np.asarray(length))
        if state.collapsed is not None and before.collapsed is not None:
            source.warn_if(state.collapsed & ~before.collapsed, stacklevel=4, start=None)
    return state


@program
def _through(model: Model, state: FilterState, rows: PyTree, length: Any) -> FilterState:
    def step(t: Array, state: FilterState) -> FilterState:
        return advance(model, state, Series(*take(rows, t[None])))

    return jax.lax.fori_loop(1, length, step, state)


def _failed_if_far_off(state: FilterState) -> FilterState:
    is_off = state._method.is_belief_far_off(state._belief)
    if is_off is None:
        return state
    fails = is_off & (state.first_bad_step < 0)
    return state.replace(
        log_likelihood=state.log_likelihood * jnp.where(fails, jnp.nan, 1),
        first_bad_step=jnp.where(fails, state.num_steps - 1, state.first_bad_step),
    )


def next_row(model: Model, t: Array, y: Any, inputs: Any) -> Series:
    if any(leaf.per_step for leaf in named_leaves(model)) and is_concrete(t):
        check_coverage(model, int(t) + 1)
    return match_series(model, as_row(y, inputs))


def step_of(model: Model, state: FilterState, row: Series) -> Step:
    """The step that comes after `state`."""
    model, t = at_step(model, state.num_steps), state.num_steps
    return Step(WithPast.of(model, _past_of(model, state)), t, *take(row[:2], 0))


def past_after(model: Model, state: FilterState, row: Series) -> PyTree:
    """The past that this step leaves, or `None` if the model keeps none."""
    if not has_past(model):
        return None
    model = at_step(model, state.num_steps)
    return next_past(model, _past_of(model, state), *take(row[:2], 0))


def _past_of(model: Model, state: FilterState) -> PyTree:
    if not has_past(model):
        return None
    first = first_past(model)
    if state._belief is not None and describe_past(state._past) != describe_past(first):
        raise ValueError(
            f"{type(model).__name__}'s past is {describe_past(first)}, but this stream has kept "
            f"{describe_past(state._past)}. Start a new one with smc.filter_init."
        )
    return first if state._belief is None else state._past


def before_any(method: Method, key: Array | None) -> FilterState:
    zero, count = jnp.zeros(()), jnp.zeros((), int)
    return FilterState(
        log_likelihood=zero,
        num_steps=count,
        first_bad_step=count - 1,
        _rounding=zero,
        _belief=None,
        _method=method,
        _key=key,
    )


def warn_of_collapse(
    model: Model, old: FilterState | None, new: FilterState, row: Series, stacklevel: int = 4
) -> None:
    """Once for a stream, at the step of its first collapse or failure."""
    before = None if old is None else old.collapsed
    if new.collapsed is None or not is_concrete(new.collapsed):
        return
    t = int(new.num_steps) - 1
    if int(new.first_bad_step) == t and (failure := new._method.stream_failure(new._belief, t)):
        warnings.warn(f"The filter failed: {failure}", stacklevel=stacklevel - 1)
    if np.asarray(new.collapsed) and not (before is not None and np.asarray(before)):
        source = Source(new._method, model, row, None)
        source.warn_if(new.collapsed, stacklevel, start=t)


def _checked_step(model: Model, state: FilterState, row: Series) -> FilterState:
    def step(source: Source) -> tuple[FilterState, Array | None]:
        return _filter_step(model, state, row, source.method)

    source = Source(state._method, model, row, state._key)
    new, _ = source.escalating(step, lambda found: found[1])
    warn_of_collapse(model, state, new, row, stacklevel=5)
    return new if is_concrete(new) else _failed_if_far_off(new)


@program
def _filter_step(
    model: Model, state: FilterState, row: Series, method: Method
) -> tuple[FilterState, Array | None]:
    """The state after a step by `method`, and whether that step collapsed."""
    new = _with_sums(model, state, advance(model, state.replace(_method=method), row), row)
    return new.replace(_method=state._method), method.stream_collapsed(new._belief)


def _with_sums(model: Model, state: FilterState, new: FilterState, row: Series) -> FilterState:
    function = state._additive
    if function is None:
        return new
    step, points = step_of(model, state, row), weighted_points(new).points
    if state._belief is None:
        shapes = jax.eval_shape(jax.vmap(lambda x: function(x, x, step.y, step.u)), points)
        return new.replace(_sums=jax.tree.map(lambda a: jnp.zeros(a.shape), shapes))

    def extend(sums: PyTree, previous: PyTree, x: PyTree) -> PyTree:
        return jax.tree.map(jnp.add, sums, function(previous, x, step.y, step.u))

    beliefs = state._belief, new._belief
    return new.replace(_sums=new._method.carry(extend, state._sums, *beliefs, step, new._key))


def weighted_points(state: FilterState) -> WeightedPoints:
    if not isinstance(state._marginals, WeightedPoints):
        raise ValueError(
            f"Forward smoothing needs particles or a discrete state, which "
            f"{type(state._method).__name__} does not give. "
            f'Use method=smc.Particles(proposal="bootstrap"), or "optimal".'
        )
    return state._marginals


def advance(model: Model, state: FilterState, row: Series) -> FilterState:
    """The sum is compensated (Kahan), since in float32 a long one would stop growing."""
    t, is_sound = state.num_steps, state.first_bad_step < 0
    belief, term = state._method.stream(state._belief, step_of(model, state, row), state._key)
    covered = [t < len(leaf.value) for leaf in named_leaves(model) if leaf.per_step]
    term = jnp.where(jnp.stack([is_valid(model), *covered]).all(), term, jnp.nan)
    corrected = term - state._rounding
    total = jnp.where(is_sound, state.log_likelihood + corrected, state.log_likelihood)
    collapsed = state._method.stream_collapsed(belief)
    if collapsed is not None and state.collapsed is not None:
        collapsed |= state.collapsed
    return state.replace(
        collapsed=collapsed,
        log_likelihood=total,
        num_steps=t + 1,
        first_bad_step=jnp.where(is_sound & ~jnp.isfinite(term), t, state.first_bad_step),
        _rounding=(total - state.log_likelihood) - corrected,
        _belief=belief,
        _past=past_after(model, state, row),
    )
