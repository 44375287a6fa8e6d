"""A model's three distributions at one step, and what tracing them reveals."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.distribution import Distribution, GapRule, as_distribution
from smcjax.core.leaves import at_step, named_leaves, with_leaves
from smcjax.core.model import Model
from smcjax.core.past import with_past, with_stand_in
from smcjax.core.series import Series
from smcjax.core.tracing import by_shape, zeros
from smcjax.core.types import PyTree, is_float, prepend, select, take


class Step(NamedTuple):
    """Everything known at one step. `model` has its per-step fields sliced."""

    model: Any
    t: Array
    y: PyTree
    u: PyTree

    @staticmethod
    def of(model: Model, series: Series, t: Array | int) -> "Step":
        y, u = take(jax.tree.map(jnp.asarray, (series.y, series.inputs)), t)
        return Step(at_step(with_past(model, series), t), jnp.asarray(t), y, u)

    @property
    def _model(self) -> Any:
        """A step that is made for tracing, and not `of` a series, has no past of its own."""
        return with_stand_in(self.model, self.t, self.u)

    def initial(self) -> Distribution:
        return as_distribution(self._model.initial(self.u), "initial")

    def transition(self, previous: PyTree) -> Distribution:
        return as_distribution(self._model.transition(previous, self.u), "transition")

    def prior(self, previous: PyTree) -> Distribution:
        """The transition or, if `previous` is `None`, the initial distribution."""
        return self.initial() if previous is None else self.transition(previous)

    def observation(self, x: PyTree) -> Distribution:
        return as_distribution(self._model.observation(x, self.u), "observation")

    def log_initial(self, x: PyTree) -> Array:
        return self.initial().log_prob(x)

    def log_transition(self, previous: PyTree, x: PyTree) -> Array:
        return self.transition(previous).log_prob(x)

    @property
    def is_gap(self) -> Array:
        """Whether the whole observation is missing."""
        return jnp.all(jnp.stack([jnp.isnan(a).all() for a in jax.tree.leaves(self.y)]))

    def log_observation(self, x: PyTree) -> Array:
        """log g(y | x), to which a missing component adds exactly 0."""
        return self.observation(x)._observed_log_prob(self.y)


def over_steps(
    function: Callable[..., PyTree], model: Model, series: Series, *rows: PyTree, start: int = 0
) -> PyTree:
    """Vectorise `function(step, *row)` over the steps from `start` on."""
    model = with_past(model, series)

    def at(t: Array, y: PyTree, u: PyTree, *row: PyTree) -> PyTree:
        return function(Step(at_step(model, t), t, y, u), *row)

    return jax.vmap(at)(*take(series.steps(), slice(start, None)), *rows)


def over_moves(
    function: Callable[..., PyTree], model: Model, series: Series, *rows: PyTree
) -> PyTree:
    """`over_steps` from step 1, with the last real move again in the padding.

    States stay put there. A model may rule that out, and its NaN would pass a mask in a gradient.
    """
    if series.length is None:
        return over_steps(function, model, series, *rows, start=1)

    def at(t: Array) -> PyTree:
        return function(Step.of(model, series, t), *take(rows, t - 1))

    last = jnp.maximum(series.length - 1, 1)
    return jax.vmap(at)(jnp.minimum(jnp.arange(1, series.num_steps), last))


def log_joint_terms(model: Model, series: Series, paths: PyTree, may_stay: bool = False) -> Array:
    """`(T, M)` log f(x[t] | x[t - 1]) + log g(y[t] | x[t]) along M paths; 0 in the padding.

    It is cheaper if a state `may_stay` where it is, as with a Gaussian transition.
    """
    first = jax.vmap(Step.of(model, series, 0).log_initial)(take(paths, 0))
    pairs = take(paths, slice(-1)), take(paths, slice(1, None))
    over = functools.partial(over_steps, start=1) if may_stay else over_moves
    moves = over(jax.vmap(Step.log_transition, (None, 0, 0)), model, series, *pairs)
    seen = over_steps(jax.vmap(Step.log_observation, (None, 0)), model, series, paths)
    return select(series.is_real(jnp.arange(series.num_steps)), prepend(first, moves) + seen, 0)


@dataclasses.dataclass(frozen=True)
class Signature:
    """The shapes of a model's draws, and the supports of its observations.

    Attributes:
        state: a pytree of `ShapeDtypeStruct`, with dtypes that hold every step's state.
        observation: the same for an observation.
        support: a `Support` for each array of an observation.
        gap_rules: which gaps the observation's distribution cannot integrate out.
        is_simulated: whether a part of the first state, or of a move, can only be drawn.
    """

    state: PyTree
    observation: PyTree
    support: PyTree
    gap_rules: list[GapRule]
    is_simulated: bool

    def as_state(self, x: PyTree) -> PyTree:
        return jax.tree.map(lambda a, like: jnp.asarray(a, like.dtype), x, self.state)


def step_shapes(model: Model, inputs: PyTree) -> tuple[Model, PyTree]:
    """Stand-ins for the model and the inputs at one step. Nothing is computed or traced."""

    def row(a: Array) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(a.shape[1:], jax.dtypes.canonicalize_dtype(a.dtype))

    leaves = [row(leaf.value) if leaf.per_step else leaf.value for leaf in named_leaves(model)]
    return with_leaves(model, leaves), jax.tree.map(row, inputs)


def signature(model: Model, inputs: PyTree) -> Signature:
    """The signature of a model with these inputs (time first). Raises if its methods disagree."""
    return step_signature(*step_shapes(model, inputs))


@by_shape
def step_signature(model: Model, u: PyTree) -> Signature:
    step, key = Step(model, jnp.asarray(0), None, u), jax.random.key(0)
    try:
        first = _shapes((initial := step.initial()).sample(key))
        later = _shapes((transition := step.transition(zeros(first))).sample(key))
        if describe_shapes(first) != describe_shapes(later):
            raise ValueError(
                f"initial gives a state of shape {describe_shapes(first)}, but transition gives "
                f"{describe_shapes(later)}. Make both describe the same state."
            )
        if is_simulated := initial._is_simulated() or transition._is_simulated():
            _check_types(first, later)
        state = _shapes(jax.tree.map(jnp.add, zeros(first), zeros(later)))
        seen = step.observation(zeros(state))
    except (TypeError, AttributeError, ValueError) as error:
        if u is None and "None" in str(error):
            raise TypeError(
                f"{type(model).__name__} seems to read u, which is None without inputs ({error}). "
                f"Pass inputs=..., with one row for each step."
            ) from error
        raise
    observation = _shapes(seen.sample(key))
    return Signature(state, observation, seen._support(), seen._gap_rules(), is_simulated)


def _check_types(first: PyTree, later: PyTree) -> None:
    for (path, a), b in zip(jax.tree.leaves_with_path(first), jax.tree.leaves(later), strict=True):
        if is_float(a) != is_float(b):
            raise TypeError(
                f"initial gives x{jax.tree_util.keystr(path)} as {a.dtype}, but transition gives "
                f"it as {b.dtype}. Give it one type in both: start from 0.0 and not 0, or "
                f"convert a count with .astype(int)."
            )


def describe_shapes(tree: PyTree) -> str:
    return str(jax.tree.map(lambda a: a.shape, tree))


def _shapes(tree: PyTree) -> PyTree:
    def shape(value: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(jnp.shape(value), jnp.result_type(value))

    return jax.tree.map(shape, tree)
