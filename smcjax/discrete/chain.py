"""A model and a series, tabulated on K states. The passes read nothing else.

p(x, y) = initial[x[0]] · Π_t transition[x[t - 1], x[t]] · Π_t observation[t, x[t]]
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.distribution import Distribution
from smcjax.core.leaves import at_step
from smcjax.core.model import Model
from smcjax.core.past import with_past
from smcjax.core.series import Series
from smcjax.core.steps import Step, over_steps
from smcjax.core.tracing import depends_on
from smcjax.core.types import PyTree

FEW_STATES = 4


class Factor(NamedTuple):
    """A table of probabilities or densities.

    Attributes:
        mass: the table itself, where the model gives it so. Unlike `log`, it has a derivative at 0.
    """

    log: Array
    mass: Array | None = None

    @property
    def given(self) -> Array:
        """The array in which derivatives are taken."""
        return self.log if self.mass is None else self.mass

    def value(self, shift: Array | float = 0.0) -> Array:
        """The table, divided by exp(shift)."""
        if self.mass is None:
            if self.log.ndim == 1:
                return jnp.exp(self.log - shift)
            # Left to itself XLA loops over rows, and a short row is not vectorised.
            flat = jax.lax.optimization_barrier((self.log - shift).ravel())
            return jnp.exp(flat).reshape(self.log.shape)
        return jnp.where(jnp.isnan(self.log), jnp.nan, self.mass * jnp.exp(-shift))


class States(NamedTuple):
    """The values that a state can take.

    Attributes:
        points: a pytree with leaves `(K, ...)`.
        log_width: for the cells of a grid, the log of their width. `None` for a finite set.
    """

    points: PyTree
    log_width: float | None = None

    def tabulate(self, distribution: Distribution) -> Factor:
        """`(K,)` the probability of each. It is NaN if a draw can fall outside a finite set."""
        log = jax.vmap(distribution.log_prob)(self.points)
        if self.log_width is not None:
            return Factor(log + self.log_width)
        is_complete = jnp.sum(jnp.exp(log)) > 1 - 1e-3
        mass = jax.vmap(distribution._mass)(self.points)
        return Factor(jnp.where(is_complete, log, jnp.nan), mass)

    def transition(self, step: Step) -> Factor:
        """`(K, K)`, from row to column."""
        return jax.vmap(lambda x: self.tabulate(step.transition(x)))(self.points)

    def observation(self, step: Step) -> Factor:
        return jax.vmap(lambda x: _observed(step, x))(self.points)

    def observations(self, model: Model, series: Series) -> Factor:
        """`(T, K)`. For a few states, time is the inner loop, so that it is vectorised."""
        if len(jax.tree.leaves(self.points)[0]) > FEW_STATES:
            return over_steps(self.observation, model, series)

        def column(x: PyTree) -> Factor:
            return over_steps(lambda step: _observed(step, x), model, series)

        return jax.vmap(column, out_axes=1)(self.points)


def _transition(model: Model, series: Series, states: States, t: Array | int) -> Factor:
    return states.transition(Step.of(model, series, t))


def _observed(step: Step, x: PyTree) -> Factor:
    return Factor(step.log_observation(x), step.observation(x)._mass(step.y))


class Chain(NamedTuple):
    """
    Attributes:
        initial: `(K,)`.
        transition: a `(K, K)` factor or, if it changes in time, a function from t to one.
        observation: `(T, K)`.
        real: `(T,)` false in the padding.
    """

    initial: Factor
    transition: Any
    observation: Factor
    real: Array

    @staticmethod
    def of(model: Model, series: Series, states: States) -> "Chain":
        model = with_past(model, series)
        transition = jax.tree_util.Partial(_transition, model, series, states)
        varies = changes_in_time(lambda step: states.transition(step).log, model, series)
        return Chain(
            states.tabulate(Step.of(model, series, 0).initial()),
            transition if varies else transition(0),
            states.observations(model, series),
            series.is_real(jnp.arange(series.num_steps)),
        )

    @property
    def is_homogeneous(self) -> bool:
        return isinstance(self.transition, Factor)

    def move(self, t: Array) -> Factor:
        """`(K, K)` into step t."""
        return self.transition if self.is_homogeneous else self.transition(t)

    def log_transition(self, t: Array) -> Array:
        return self.move(t).log


Score: TypeAlias = tuple[Array, ...]
"""The derivatives of the log-likelihood in the `given` arrays of a chain's three factors."""


class Filtered(NamedTuple):
    """
    Attributes:
        increments: `(T,)` log p(y[t] | y[:t]), and 0 in the padding.
        predicted: `(T, K)` given the observations before each step.
        filtered: `(T, K)` given that step's too.
    """

    increments: Array
    predicted: Array
    filtered: Array


class Smoothed(NamedTuple):
    """
    Attributes:
        probs: `(T, K)`, and 0 in the padding.
        counts: `(K, K)` the expected number of moves from row to column.
    """

    increments: Array
    probs: Array
    counts: Array


def changes_in_time(function: Callable[[Step], PyTree], model: Model, series: Series) -> bool:
    """Whether a function of a step reads its inputs, its past or any per-step field."""
    model = with_past(model, series)
    if series.inputs is None and at_step(model, 0) is model:
        return False
    return depends_on(lambda t: function(Step.of(model, series, t)), jnp.zeros((), int))
