"""A fit as a pure function: `fit_init`, then `fit_step` until `done`.

Those two compile `start` and `step`. The host calls the same two as they are, and then only the
programs inside them are compiled.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax.core.batched import rows_of
from smcjax.core.chunks import placement
from smcjax.core.control import cond, namespace, on_host, where, while_loop
from smcjax.core.method import Method
from smcjax.core.model import Model
from smcjax.core.posterior import Source
from smcjax.core.program import compile_ahead, program
from smcjax.core.record import Record
from smcjax.core.transform import Fixed, FixedMask, entries, resolve_fixed
from smcjax.core.types import AnyArray, PyTree, is_concrete, select
from smcjax.inference import prepare
from smcjax.learn.default import check_optimizer, choose_optimizer
from smcjax.learn.objective import Objective, Optimizer, Outcome

_MOST_STEPS, _MOST_NOISY_STEPS = 32, 16
_CHANGING = "model", "log_likelihood", "iteration", "_outcome", "_measured", "_memory"


class FitState(Record):
    """A fit in progress: a pytree that carries its own data.

    Attributes:
        model: the current parameters.
        log_likelihood: the last finite one, which is that of the model before the last move.
        iteration: the number of steps taken.
    """

    model: Any
    log_likelihood: AnyArray
    iteration: AnyArray
    _outcome: AnyArray
    _measured: Model
    _memory: PyTree
    _objective: Objective
    _optimizer: Optimizer
    _key: Array | None

    @property
    def done(self) -> Array:
        """Whether the optimiser has stopped, for any reason. Further steps change nothing."""
        return self._outcome != Outcome.RUNNING

    @property
    def _shortage(self) -> Array | float:
        """Above 1, how many times more particles the optimiser asks for."""
        return getattr(self._memory, "shortage", 0.0)

    @property
    def converged(self) -> Array:
        """Whether the optimiser has found a maximum. Optax and most EM only come to rest.

        It is false where the method's likelihood is far off, as on too narrow a grid.
        """
        is_maximum = self._outcome == Outcome.MAXIMUM
        is_off = self._objective.method.is_far_off(self.model, self._objective.series)
        return is_maximum if is_off is None else is_maximum & ~is_off


def fit_init(
    model: Model,
    y: Any,
    *,
    inputs: Any = None,
    key: Array | None = None,
    method: Method | None = None,
    optimizer: Any = None,
    fixed: Fixed = (),
    log_prior: Callable[[Any], Array] | None = None,
) -> FitState:
    """The state before the first step. The arguments are those of `fit`."""
    source = prepare(model, y, inputs, key, method)
    held = resolve_fixed(source.model, fixed)
    optimizer, objective = planned(source, optimizer, held, log_prior)
    return _compiled_start(optimizer, objective.for_tracing(source.model), source.model, source.key)


def planned(
    source: Source, optimizer: Any, held: FixedMask, log_prior: Callable[[Any], Array] | None
) -> tuple[Optimizer, Objective]:
    """What a fit from this start will use. Raises if it cannot be made."""
    method, model, series, _ = source
    if log_prior is not None and not callable(log_prior):
        raise TypeError(f"log_prior is {log_prior!r}. Pass a function from a model to a number.")
    method = method.for_fitting(model, series)
    objective = Objective(series=series, method=method, held=held, log_prior=log_prior)
    if objective.num_coordinates(model) == 0:
        raise ValueError(
            f"{type(model).__name__} has no free parameter. Leave one out of `fixed`, or use "
            f"smc.log_likelihood and smc.smooth."
        )
    check_optimizer(optimizer)
    method.check_fit(model, series, held)
    optimizer = choose_optimizer(optimizer, objective, model)
    optimizer.check(objective, model)
    return optimizer, objective


def start(optimizer: Optimizer, objective: Objective, model: Model, key: Array | None) -> FitState:
    return FitState(
        model=model,
        log_likelihood=np.asarray(np.nan),
        iteration=np.asarray(0),
        _outcome=np.asarray(Outcome.RUNNING),
        _measured=model,
        _memory=optimizer.init(objective, model),
        _objective=objective,
        _optimizer=optimizer,
        _key=key,
    )


def step(state: FitState) -> FitState:
    return state.replace(**_changes(state))


def compile_steps(state: FitState) -> None:
    """Start to compile, side by side, the programs that `step` will call on the host."""
    optimizer, objective = state._optimizer, state._objective
    compile_ahead(_call_programs, optimizer, objective, state.model, state._key, state.iteration)


@jax.jit
@jax.default_matmul_precision("highest")
def fit_step(state: FitState) -> FitState:
    """One iteration. After a failure, the model is the last one with a finite likelihood."""
    new = _strongly_typed(_changes(state))
    return state.replace(**select(state.done, {name: getattr(state, name) for name in new}, new))


def run_steps(state: FitState, most: Array) -> tuple[FitState, Array, tuple[Array, Array]]:
    """For a batch: a few steps of one stage, and at most `most`, until the loop is needed.

    Returns:
        The state, the number of steps, and in that many rows each log-likelihood and the
        `entries` of its model.
    """
    optimizer, where = state._optimizer, placement.get()
    is_starting, compiled = optimizer.is_starting(state._memory), program(steps_of_stage)
    is_on_host = optimizer.takes_batches and where is not None and not where.compiles_control
    if rows_of(is_starting).any():  # a first stage has little control, and many steps
        compile_ahead(compiled, state, most, True)
    if is_on_host:
        compile_steps(state)
    else:
        compile_ahead(compiled, state, most, False)
    later = steps_of_stage if is_on_host else compiled
    return cond(is_starting, lambda: compiled(state, most, True), lambda: later(state, most, False))


def steps_of_stage(state: FitState, most: Array, is_starting: bool) -> PyTree:
    optimizer, xp = state._optimizer, namespace(state)
    longest = _MOST_NOISY_STEPS if state._objective.method.is_random else _MOST_STEPS

    def goes_on(carry: PyTree) -> Array:
        fields, count, _ = carry
        now = state.replace(**fields)
        is_short = (count > 0) & (now._shortage > 1)
        is_same = optimizer.is_starting(now._memory) == is_starting
        return (count < xp.minimum(most, longest)) & ~now.done & ~is_short & is_same

    def advance(carry: PyTree) -> PyTree:
        fields, count, (values, models) = carry
        memory = optimizer.in_stage(fields["_memory"], is_starting)
        fields = _changes(state.replace(**fields | {"_memory": memory}))
        is_new = np.arange(longest) == count
        values = xp.where(is_new, fields["log_likelihood"], values)
        models = xp.where(is_new[:, None], entries(fields["_measured"]), models)
        return _strongly_typed((fields, count + 1, (values, models)))

    fields, point = {name: getattr(state, name) for name in _CHANGING}, entries(state.model)
    first = fields, np.int32(0), (np.zeros(longest), np.zeros((longest, len(point)), point.dtype))
    fields, count, rows = while_loop(goes_on, advance, _strongly_typed(first))
    return state.replace(**fields), count, rows


def _changes(state: FitState) -> dict[str, PyTree]:
    """The fields that a step gives new values."""
    key = _step_key(state._key, state.iteration)
    model, memory, report = state._optimizer.step(state._objective, state.model, state._memory, key)
    log_likelihood, outcome = on_host(report)
    is_finite = namespace(log_likelihood).isfinite(log_likelihood)
    measured, log_likelihood = where(
        is_finite | (state.iteration == 0),
        (state.model, log_likelihood),
        (state._measured, state.log_likelihood),
    )
    return {
        "model": where(outcome == Outcome.FAILED, measured, model),
        "log_likelihood": log_likelihood,
        "iteration": state.iteration + 1,
        "_outcome": outcome,
        "_measured": measured,
        "_memory": memory,
    }


_fold_in = program(lambda key, iteration: jax.random.fold_in(key, iteration))


def _step_key(key: Array | None, iteration: Array) -> Array | None:
    return None if key is None else _fold_in(key, iteration)


def _call_programs(optimizer: Optimizer, objective: Objective, model: Model, *key: Any) -> None:
    optimizer.call_programs(objective, model, _step_key(*key))


@program
def _compiled_start(*arguments: Any) -> FitState:
    state = start(*arguments)
    return state.replace(_memory=_strongly_typed(state)._memory)


def _strongly_typed(tree: PyTree) -> PyTree:
    """A weak type that came or went between steps would compile the step again."""
    if is_concrete(tree):
        return tree
    return jax.tree.map(lambda a: jnp.asarray(a).astype(jnp.result_type(a)), tree)
