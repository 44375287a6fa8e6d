"""Forward-backward on probabilities rescaled at each step, for a constant transition matrix.

The equations are those of `logspace`, at one matrix-vector product a step. A path whose share
underflows is dropped, and later data can make it the likeliest. So the forward pass also bounds
all that it dropped, and its result may not be used if it `underflows`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core import prefix
from smcjax.core.control import cond, in_any_series
from smcjax.core.linalg import matmul
from smcjax.core.program import program
from smcjax.core.types import PyTree, take
from smcjax.discrete import parallel
from smcjax.discrete.chain import FEW_STATES, Chain, Factor, Filtered, Score, Smoothed

Row: TypeAlias = Any
_MOST_FUSED = 24
_each = jax.tree.map


class Forward(NamedTuple):
    """
    Attributes:
        density: for each step, the densities divided by their largest.
        scale: `(T,)` the normaliser c, divided by the same.
        may_underflow: false if a quick bound shows that it does not.
    """

    increments: Array
    predicted: Row
    transition: Array
    density: Row
    scale: Array
    may_underflow: Array

    @property
    def result(self) -> Filtered:
        joint = _joined(_each(jnp.multiply, self.predicted, self.density))
        return Filtered(self.increments, _joined(self.predicted), joint / self.scale[:, None])


@program
def forward(chain: Chain) -> Forward:
    shift, density = _densities(chain.observation)
    transition = chain.transition.value()
    least, given = _least_scale(shift), (chain.initial.value(), transition, density)
    predicted, scale = _either(_forward_in_parallel, _forward_in_order, given, chain)
    increments = jnp.where(chain.real, jnp.log(scale) + shift, 0)
    # If every move is likely enough, each state is refilled by far more than it can have lost.
    refill = jnp.finfo(scale.dtype).eps * jnp.min(jax.lax.stop_gradient(transition))
    is_small = (scale <= least) | (_dropped(transition) > refill * scale)
    may_underflow = in_any_series(jnp.any(chain.real & is_small))
    return Forward(increments, predicted, transition, density, scale, may_underflow)


def backward(chain: Chain, passed: Forward) -> tuple[Smoothed, Score]:
    """The score is by Fisher's identity."""
    increments, predicted, filtered = passed.result
    given = passed.transition, (passed.predicted, passed.density, passed.scale, chain.real)
    probs, ahead, future = _either(_backward_in_parallel, _backward_in_order, given, chain)
    transition_slope = matmul(filtered[:-1].T, ahead[1:])
    observation_slope = predicted * future * jnp.exp(-increments)[:, None]
    slopes = ahead[0], transition_slope, observation_slope
    counts = transition_slope * passed.transition
    both = zip(chain[:3], (probs[0], counts, probs), slopes, strict=True)
    score = tuple(expected if factor.mass is None else slope for factor, expected, slope in both)
    return Smoothed(increments, probs, counts), score


def _either(in_parallel: Any, in_order: Any, given: PyTree, chain: Chain) -> PyTree:
    if not prefix.pays(*chain.observation.log.shape):
        return in_order(given)
    return prefix.if_sound(in_parallel, in_order, given, *chain.observation.log.shape)


def _forward_in_order(given: tuple[Array, Array, Row]) -> tuple[Row, Array]:
    initial, transition, density = given
    least, onward = _least_scale(transition), _times(transition)

    def advance(predicted: Row, density: Row) -> tuple[Row, Any]:
        joint = _each(jnp.multiply, predicted, density)
        scale = jnp.maximum(_total(joint), least)
        return _each(lambda p: p * (1 / scale), onward(joint)), (predicted, scale)

    return jax.lax.scan(advance, _split(initial), density)[1]


def _forward_in_parallel(given: tuple[Array, Array, Row]) -> tuple[tuple[Row, Array], Array]:
    initial, transition, density = given
    predicted, is_sound = parallel.forward(initial, transition, _joined(density))
    scale = jnp.maximum(jnp.sum(predicted * _joined(density), axis=1), _least_scale(transition))
    return (jax.vmap(_split)(predicted), scale), is_sound


def _smoothed(future: Row, row: tuple[Row, Row, Array, Array]) -> tuple[Row, list[Array]]:
    """`ahead`, and the results for the step, which do not depend on the scale of `future`."""
    predicted, density, scale, is_real = row
    ahead = _each(lambda g, b: g * (1 / scale) * b, density, future)
    probs = _each(jnp.multiply, predicted, ahead)
    total = jnp.where(is_real, _total(probs), 1)  # in order it is 1, but for rounding that adds up
    return ahead, [jnp.where(is_real, _joined(a) * (1 / total), 0) for a in (probs, ahead, future)]


def _backward_in_order(given: tuple[Array, PyTree]) -> list[Array]:
    transition, rows = given
    back = _times(transition.T)

    def retreat(future: Row, row: tuple[Row, Row, Array, Array]) -> tuple[Row, Any]:
        ahead, kept = _smoothed(future, row)
        return _each(lambda b: jnp.where(row[-1], b, 1), back(ahead)), kept

    return jax.lax.scan(retreat, _split(jnp.ones_like(transition[0])), rows, reverse=True)[1]


def _backward_in_parallel(given: tuple[Array, PyTree]) -> tuple[list[Array], Array]:
    transition, rows = given
    future, is_sound = parallel.backward(transition, _joined(rows[1]), rows[-1])
    overlap = jnp.sum(_joined(rows[0]) * _joined(rows[1]) * future, axis=1) / rows[2]
    is_sound &= jnp.all(overlap > _least_scale(overlap))  # it is a divisor
    return jax.vmap(lambda b, row: _smoothed(_split(b), row)[1])(future, rows), is_sound


def underflows(chain: Chain, passed: Forward) -> Array:
    """Whether what was dropped is above rounding at some step, in any series of a `vmap`.

    A step that is NaN does not count, since it would be NaN in logarithms too.
    """
    doubt = passed.may_underflow
    return cond(doubt, lambda: _is_lost_for_good(chain.real, passed), lambda: doubt)


@program
def _is_lost_for_good(real: Array, passed: Forward) -> Array:
    _, _, transition, density, scale, _ = jax.lax.stop_gradient(passed)
    onward, dropped = _times(transition), _dropped(transition)

    def advance(lost: Row, row: tuple[Row, Array]) -> tuple[Row, Array]:
        density, scale = row
        lost = _each(lambda a, g: (a * g + dropped) / scale, onward(lost), density)
        return lost, _total(lost)

    _, share = jax.lax.scan(advance, _split(jnp.zeros_like(transition[0])), (density, scale))
    is_lost = (share > jnp.finfo(scale.dtype).eps) | (scale <= _least_scale(scale))
    return in_any_series(jnp.any(real & is_lost))


def _dropped(transition: Array) -> float:
    """The most that a step can drop from each state, before rescaling."""
    return 4 * len(transition) * float(jnp.finfo(transition.dtype).tiny)


# A `Row` has the states on its last axis. A few states are held as a tuple of separate arrays,
# which vectorise over time and stay in registers from step to step.


def _split(vector: Array) -> Row:
    return tuple(vector) if len(vector) <= FEW_STATES else vector


def _joined(row: Row) -> Array:
    return jnp.stack(row, axis=-1) if isinstance(row, tuple) else row


def _total(row: Row) -> Array:
    return functools.reduce(jnp.add, row) if isinstance(row, tuple) else jnp.sum(row)


def _times(matrix: Array) -> Callable[[Row], Row]:
    """The function from a row to `row @ matrix`, in the form that was fastest at each size."""
    if len(matrix) <= FEW_STATES:
        # The entries are taken where they are used. Outside a loop, each would be a kernel.
        return lambda row: tuple(_total(_each(jnp.multiply, row, tuple(a))) for a in matrix.T)
    if len(matrix) <= _MOST_FUSED:
        return lambda row: jnp.sum(row[:, None] * matrix, axis=0)
    return lambda row: jnp.matmul(row, matrix, precision="highest")


def _densities(observation: Factor) -> tuple[Array, Row]:
    """Each step's largest log-density, and the densities relative to it."""
    size = observation.log.shape[1]
    if size > FEW_STATES:
        shift = _finite(jnp.max(observation.log, axis=1))
        return shift, observation.value(shift[:, None])
    columns = [take(observation, (..., k)) for k in range(size)]
    shift = _finite(functools.reduce(jnp.maximum, [column.log for column in columns]))
    return shift, tuple(column.value(shift) for column in columns)


def _finite(shift: Array) -> Array:
    return jax.lax.stop_gradient(jnp.where(shift == -jnp.inf, 0, shift))


def _least_scale(like: Array) -> float:
    """The smallest divisor whose second derivatives do not overflow."""
    return float(jnp.finfo(like.dtype).tiny) ** (1 / 3)
