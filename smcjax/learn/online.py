"""Learning from a stream, one observation a step, in constant memory.

The score of the newest observation, s, comes from forward smoothing (Fisher's identity) or, for a
Gaussian filter, from the filter's own derivative. With step sizes γ that fall to 0:

- `Newton()` moves by γ F⁻¹ s, where F averages s sᵀ. This is recursive maximum likelihood.
- `EM()` averages the model's sufficient statistics, and applies its `m_step` (Cappé). Parameters
  without a closed form move by γ C⁻¹ s, where C is the information that the states would give if
  they were seen. To first order in γ that is the same step (Titterington).
- An optax optimiser is given -s. One observation's loss is of no use to one that wants a loss, as
  a line search does. That is given the quadratic that approximates the average loss so far.

The estimate is an average of the iterates, with weights that grow in proportion to time.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from smcjax import streams
from smcjax.core.leaves import is_valid, named_leaves, with_named
from smcjax.core.linalg import matmul
from smcjax.core.marginals import WeightedPoints, weighted_sum
from smcjax.core.method import OWN_STATISTICS, Method, Statistics
from smcjax.core.model import Model
from smcjax.core.past import has_past
from smcjax.core.program import program
from smcjax.core.record import Record, static
from smcjax.core.series import Series, as_row
from smcjax.core.transform import Fixed, FixedMask, Transform, entries, resolve_fixed, with_entries
from smcjax.core.types import PyTree, epsilon, is_float, select
from smcjax.gaussian.update import whitener
from smcjax.inference import prepare
from smcjax.learn.default import choose_optimizer
from smcjax.learn.em import EM, MARGIN, off_the_edges
from smcjax.learn.gradient import Gradient
from smcjax.learn.iterated.optimizer import IteratedFiltering
from smcjax.learn.maximize import maximize
from smcjax.learn.newton import Newton
from smcjax.learn.objective import Objective, Optimizer
from smcjax.learn.transformations import OnVector
from smcjax.streams import FilterState

_WAIT = 50  # steps before the first move, so that the averages mean something
_EM_DECAY, _NEWTON_DECAY = 0.6, 0.8
_LONGEST_MOVE = 0.3  # in the standard deviations that one observation would leave
_STEPS_ON_QUADRATIC = 5


class OnlineState(Record):
    """A pytree, and so a possible carry for `scan`.

    Attributes:
        model: the estimate.
        latest: the iterate that the filter is using. It follows parameters that drift.
        filter: the current state, and the log-likelihood of the one-step predictions.
    """

    model: Any
    latest: Any
    filter: FilterState
    _anchor: Model
    _free: Array
    _slopes: PyTree
    _past_slopes: list[Array]
    _sums: PyTree
    _initial: PyTree
    _information: Array
    _memory: PyTree
    _held: FixedMask = static()
    _solved: tuple[str, ...] = static()
    _optimizer: Optimizer = static()

    @property
    def std_errors(self) -> Any:
        """Asymptotic ones, for the default optimizer. They hold once the start is forgotten."""
        if not isinstance(self._optimizer, Newton):
            raise AttributeError("Only the default optimizer estimates standard errors online.")
        jacobian = jax.jacfwd(lambda free: entries(self._transform.rebuild(free)))(self._free)
        inverse = jax.vmap(_solve, (None, 0))(self._information, jacobian)
        variance = 4 / 3 * jnp.sum(inverse * jacobian, axis=1) / self.filter.num_steps
        return with_entries(self.model, jnp.sqrt(variance))

    @property
    def _transform(self) -> Transform:
        return Transform(self._anchor, self._held.also(self._solved))

    def _at(self, free: Array) -> Any:
        solved = {a.name: a.value for a in named_leaves(self.latest) if a.name in self._solved}
        return with_named(self._transform.rebuild(free), solved)

    def _near(self, free: Array) -> tuple[Model, FilterState]:
        """The model there, and the filter with the past that it would have, to first order."""
        pairs = zip(_floats(self.filter._past), self._past_slopes, strict=True)
        floats = [a + jnp.sum(slopes * (free - self._free), axis=-1) for a, slopes in pairs]
        return self._at(free), self.filter.replace(_past=_with_floats(self.filter._past, floats))


def online_init(
    model: Model,
    y: Any,
    *,
    inputs: Any = None,
    key: Array | None = None,
    method: Method | None = None,
    optimizer: Any = None,
    fixed: Fixed = (),
) -> OnlineState:
    """Start learning from the first observation. `y` and `inputs` are one row each."""
    method, model, row, key = prepare(model, *as_row(y, inputs)[:2], key, method)
    method = method.for_forward_smoothing()
    objective = Objective(series=row, method=method, held=resolve_fixed(model, fixed))
    if method.is_simulated or isinstance(optimizer, IteratedFiltering):
        raise ValueError(
            "Online learning needs the transition's density, and smc.Newton() or an optax "
            "optimiser. For a model that can only be simulated, use smc.fit on the data so far."
        )
    method.check_fit(model, row, objective.held)
    chosen = choose_optimizer(optimizer or Newton(), objective, model)
    state = _init(chosen, objective, model, key)
    streams.warn_of_collapse(model, None, state.filter, row)
    return state


def online_step(state: OnlineState, y: Any, *, inputs: Any = None) -> OnlineState:
    """Learn from one more observation. After a step that fails, the parameters stay."""
    if not isinstance(state, OnlineState):
        raise TypeError(f"state is a {type(state).__name__}. Start with smc.online_init.")
    row = streams.next_row(state.latest, state.filter.num_steps, y, inputs)
    new = _step(state, row)
    streams.warn_of_collapse(state.latest, state.filter, new.filter, row)
    return new


@program
def _init(optimizer: Optimizer, objective: Objective, model: Any, key: Array | None) -> OnlineState:
    method, row, held = objective.method, objective.series, objective.held
    before = streams.before_any(method, key)
    filter, step = streams.advance(model, before, row), streams.step_of(model, before, row)
    if method.is_random:
        streams.weighted_points(filter)
    sums, initial, solved = None, None, ()
    if isinstance(optimizer, EM):
        marginals = streams.weighted_points(filter)
        if hasattr(model, "m_step"):
            initial = weighted_sum(
                marginals.weights,
                jax.vmap(lambda x: OWN_STATISTICS.initial(step, x))(marginals.points),
            )
            sums = jax.tree.map(
                lambda a: jnp.zeros(a.shape),
                jax.vmap(lambda x: _statistics(step, x, x))(marginals.points),
            )
            solved = tuple(
                model.m_step(Statistics(initial, *weighted_sum(marginals.weights, sums)), held)
            )
    transform = Transform(model, held.also(solved))
    free, memory = transform.free, None
    if isinstance(optimizer, Gradient):
        own = optimizer.on_vector(transform, held)
        memory = jnp.zeros_like(free) if own.needs_loss else own.init(free)
    if isinstance(filter._marginals, WeightedPoints):
        slopes: PyTree = jnp.zeros((len(filter.probs), len(free)))
    else:
        slopes = [jnp.zeros((len(free), *a.shape)) for a in _floats(filter._belief)]
    return OnlineState(
        model=model,
        latest=model,
        filter=filter,
        _anchor=model,
        _free=free,
        _slopes=slopes,
        _past_slopes=_past_slopes(lambda free: (transform.rebuild(free), before), model, free, row),
        _sums=sums,
        _initial=initial,
        _information=jnp.zeros(2 * free.shape),
        _memory=memory,
        _held=held,
        _solved=solved,
        _optimizer=optimizer,
    )


@program
def _step(state: OnlineState, row: Series) -> OnlineState:
    optimizer, t = state._optimizer, state.filter.num_steps.astype(float)
    step_size = t ** -(_EM_DECAY if isinstance(optimizer, EM) else _NEWTON_DECAY)
    if isinstance(state.filter._marginals, WeightedPoints):
        new, score, complete = _smooth_forwards(state, row, step_size)
    else:
        new, score = _differentiate(state, row)
    new = new.replace(_past_slopes=_past_slopes(state._near, state.latest, state._free, row))

    # The average in use leaves out this step's score, since using it would bias the move.
    square = complete if isinstance(optimizer, EM) else jnp.outer(score, score)
    information, memory = state._information + (square - state._information) * 2 / (t + 1), None
    if isinstance(optimizer, Gradient):
        own = optimizer.on_vector(state._transform, state._held)
        if own.needs_loss:
            move, memory = _follow_quadratic(state, own, score, step_size)
        else:
            move, memory = own.update(-score, state._memory, state._free)
    else:
        move = _newton_move(state, step_size * _solve(state._information, score))
    latest = state._at(state._free + move)
    if state._solved:
        sums = jax.tree.map(lambda a: t * a, weighted_sum(new.filter.probs, new._sums))
        solved = with_named(latest, latest.m_step(Statistics(state._initial, *sums), state._held))
        latest = select(t > _WAIT, off_the_edges(solved, latest, state._held, MARGIN), latest)

    is_sound = is_valid(latest) & (new.filter.first_bad_step < 0)
    latest, free = select(is_sound, (latest, state._free + move), (state.latest, state._free))
    share = jnp.where(new.filter.first_bad_step < 0, 2 / (t + 1), 0)
    model = jax.tree.map(
        lambda a, b: a + share * (b - a) if is_float(a) else a, state.model, latest
    )
    return new.replace(
        model=model, latest=latest, _free=free, _information=information, _memory=memory
    )


def _newton_move(state: OnlineState, move: Array) -> Array:
    """The move, shortened to where the quadratic can be trusted."""
    length = jnp.sqrt(jnp.sum(move * matmul(state._information, move)))
    length = jnp.maximum(length, jnp.max(jnp.abs(move) * state._transform.bounded, initial=0))
    is_ready = state.filter.num_steps > _WAIT
    return move * jnp.where(is_ready, jnp.minimum(_LONGEST_MOVE / length, 1), 0)


def _follow_quadratic(
    state: OnlineState, optimizer: OnVector, score: Array, step_size: Array
) -> tuple[Array, Array]:
    """The optimiser's move, and the way that is then left to the minimum of the quadratic.

    That minimum moves linearly with the score, so it has no bias, whatever the optimiser does.
    """
    left, information = state._memory, state._information
    left += _newton_move(state, step_size * (_solve(information, score) - left))
    unit = jnp.where(jnp.diag(information) > 0, jnp.diag(information), 1) ** -0.5

    def height(z: Array) -> Array:
        return -jnp.sum((unit * z - left) * matmul(information, unit * z - left)) / 2

    move = unit * maximize(height, jnp.zeros_like(left), optimizer, _STEPS_ON_QUADRATIC)
    return move, left - move


def _smooth_forwards(
    state: OnlineState, row: Series, step_size: Array
) -> tuple[OnlineState, Array, Array]:
    """Each point carries its path's summed gradients, less their mean, and averaged statistics."""
    old = state.filter
    new, step = streams.advance(state.latest, old, row), streams.step_of(state.latest, old, row)

    def extend(values: PyTree, previous: PyTree, x: PyTree) -> PyTree:
        def log_densities(free: Array) -> Array:
            step = streams.step_of(*state._near(free), row)
            return jnp.stack([step.log_transition(previous, x), step.log_observation(x)])

        slopes, sums = values
        gradients = jax.jacfwd(log_densities)(state._free) if len(slopes) else jnp.zeros((2, 0))
        if sums is not None:
            sums = jax.tree.map(
                lambda a, s: a + step_size * (s - a), sums, _statistics(step, previous, x)
            )
        return slopes + gradients.sum(axis=0), sums, matmul(gradients.T, gradients)

    values, beliefs = (state._slopes, state._sums), (old._belief, new._belief)
    slopes, sums, squares = new._method.carry(extend, values, *beliefs, step, new._key)
    score, complete = weighted_sum(new._marginals.weights, (slopes, squares))  # type: ignore[attr-defined]
    return state.replace(filter=new, _slopes=slopes - score, _sums=sums), score, complete


def _differentiate(state: OnlineState, row: Series) -> tuple[OnlineState, Array]:
    """The belief carries its own derivative in each coordinate."""
    old = state.filter

    def advance(free: Array, floats: list[Array]) -> tuple[list[Array], Array]:
        step = streams.step_of(*state._near(free), row)
        belief, term = old._method.stream(_with_floats(old._belief, floats), step, None)
        return _floats(belief), term

    slopes, score = jax.vmap(
        lambda *change: jax.jvp(advance, (state._free, _floats(old._belief)), change)[1]
    )(jnp.eye(len(state._free)), state._slopes)
    return state.replace(filter=streams.advance(state.latest, old, row), _slopes=slopes), score


def _past_slopes(
    near: Callable[[Array], tuple[Model, FilterState]], model: Model, free: Array, row: Series
) -> list[Array]:
    """Of the past after this step, with the coordinates on a last axis."""
    if not has_past(model):
        return []
    return jax.jacfwd(lambda free: _floats(streams.past_after(*near(free), row)))(free)


def _statistics(step: Any, previous: PyTree, x: PyTree) -> PyTree:
    return OWN_STATISTICS.transition(step, previous, x), OWN_STATISTICS.observation(step, x)


def _floats(tree: PyTree) -> list[Array]:
    return [leaf for leaf in jax.tree.leaves(tree) if is_float(leaf)]


def _with_floats(tree: PyTree, floats: list[Array]) -> PyTree:
    given = iter(floats)
    return jax.tree.map(lambda a: next(given) if is_float(a) else a, tree)


def _solve(information: Array, score: Array) -> Array:
    """A coordinate that the data have not yet told apart from the others does not move."""
    if not len(score):
        return score
    whiten, _ = whitener(information + epsilon() ** 0.5 * jnp.diag(jnp.diag(information)))
    return matmul(whiten.T, matmul(whiten, score))
