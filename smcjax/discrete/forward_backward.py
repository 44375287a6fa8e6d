"""Exact inference for a state with finitely many values."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax.core.leaves import at_step
from smcjax.core.model import Model
from smcjax.core.program import now, program
from smcjax.core.series import Series, over_series
from smcjax.core.steps import Step
from smcjax.core.tracing import by_shape
from smcjax.core.transform import FixedMask
from smcjax.core.types import PyTree, is_float, take
from smcjax.discrete import passes
from smcjax.discrete.chain import States
from smcjax.discrete.engine import Expectations, OnStates

_EMPTY = 1e-3  # expected visits


@dataclasses.dataclass(frozen=True)
class ForwardBackward(OnStates):
    """Exact inference, in O(TK²), for an `HMM` or any model whose state has K possible values.

    The state is drawn from `Categorical` or `Bernoulli` distributions, or a `Joint` of them.
    """

    def states(self, step: Step) -> States:
        initial = step.initial()
        x = initial.sample(jax.random.key(0))
        listed = [d._outcomes() for d in (step.transition(x), initial)]
        listed = [points for points in listed if points is not None]
        if not listed:
            is_continuous = any(map(is_float, jax.tree.leaves(x)))
            raise ValueError(
                f"ForwardBackward needs a state with a few fixed values, but "
                f"{type(step.model).__name__} draws its first from {type(initial).__name__}. Use "
                f"Categorical, Bernoulli or a Joint of them, or method=smc.Particles()"
                + (", or smc.Grid(low, high) for one real number." if is_continuous else ".")
            )
        return States(max(listed, key=lambda points: len(jax.tree.leaves(points)[0])))

    def check(self, model: Model, series: Series) -> None:
        _is_closed(model, series)

    def doubt(self, model: Model, series: Series) -> str | None:
        if _is_closed(model, series) or not now(_leaks, self, model, series):
            return None
        return (
            "The state can leave the values that ForwardBackward listed from the model's "
            "distributions, so the result is NaN. Draw the first state from a distribution that "
            "has a category for every value, or use method=smc.Particles()."
        )

    def without_fallback(self) -> "ForwardBackward | None":
        return _Scaled() if type(self) is ForwardBackward else None

    def has_closed_form(self, model: Model) -> bool:
        return _has_baum_welch(model) or super().has_closed_form(model)

    def statistics(self, model: Any, series: Series, expectations: Expectations) -> PyTree:
        if _has_baum_welch(model):
            return model._baum_welch_statistics(series.y, expectations.probs, expectations.counts)
        return super().statistics(model, series, expectations)

    def m_step(self, model: Any, statistics: PyTree, held: FixedMask) -> dict[str, Array]:
        if _has_baum_welch(model):
            return model._baum_welch_m_step(statistics, held)
        return super().m_step(model, statistics, held)

    def remark(self, model: Model, series: Series) -> str | None:
        e_step = _stacked_e_step if series.is_stack else ForwardBackward.e_step
        probs = np.asarray(e_step(self, model, series, None)[1].probs)
        empty = np.flatnonzero(probs.reshape(-1, probs.shape[-1]).sum(axis=0) < _EMPTY)
        if not len(empty):
            return None
        which = f"State {empty[0]} is" if len(empty) == 1 else f"States {empty.tolist()} are"
        return (
            f"{which} empty: the data never visit there, and say nothing about the parameters "
            f"there. Use fewer states, or another start."
        )


@dataclasses.dataclass(frozen=True)
class _Scaled(ForwardBackward):
    _is_exact = passes.OR_NAN


def _has_baum_welch(model: Any) -> bool:
    return hasattr(model, "_has_baum_welch") and model._has_baum_welch()


def _is_closed(model: Model, series: Series) -> bool:
    """Whether the transition lists its own values. Raises if the states cannot be listed."""
    leading = 1 + series.is_stack
    u = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[leading:], a.dtype), series.inputs)
    return _lists_its_values(model, u)


@by_shape
def _lists_its_values(model: Model, u: PyTree) -> bool:
    step = Step(at_step(model, 0), jnp.asarray(0), None, u)
    return step.transition(take(ForwardBackward().states(step).points, 0))._outcomes() is not None


@program
def _leaks(method: ForwardBackward, model: Model, series: Series) -> Array:
    def of_series(one: Series, _: None) -> Array:
        chain = method.chain(model, one)
        steps = jnp.arange(1, 2 if chain.is_homogeneous else one.num_steps)
        return jax.lax.map(lambda t: jnp.isnan(chain.log_transition(t)).any(), steps)

    return over_series(of_series, series, None).any()


@program
def _stacked_e_step(self: ForwardBackward, model: Model, series: Series, key: None) -> PyTree:
    return over_series(functools.partial(self.e_step, model), series, key)
