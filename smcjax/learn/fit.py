"""Maximum likelihood in one call."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax.core.chart import Fixed, Held
from smcjax.core.checks import check_model
from smcjax.core.leaves import named_leaves, with_leaves
from smcjax.core.method import Method
from smcjax.core.model import Model
from smcjax.core.series import Panel, Series
from smcjax.core.types import is_concrete
from smcjax.learn import loop, verdict
from smcjax.learn.result import Fit, iteration_limit, warned
from smcjax.learn.state import FitState, fit_init, start

_SAME_MAXIMUM = 0.1  # nats


def fit(
    model: Model | Sequence[Model],
    y: Any,
    *,
    inputs: Any = None,
    key: Array | None = None,
    method: Method | None = None,
    optimizer: Any = None,
    fixed: Fixed = (),
    log_prior: Callable[[Any], Array] | None = None,
    max_iterations: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """Find the parameters of highest likelihood, their standard errors and the hidden states.

    Ctrl-C returns the fit so far. A fit that has not converged warns, and its `status` says why.

    Args:
        model: the starting values, or a list of starts, of which the best fit is kept.
        y: a series, or a `Panel` of series that share the parameters.
        optimizer: `smc.EM()`, `smc.Newton()` or any optax optimiser. The default needs no tuning.
        fixed: names of parameters to hold, or a dict from names to masks that are true where held.
        log_prior: a function of the model, to add to the log-likelihood for a posterior mode.
        max_iterations: for each start. The default depends on the optimiser.
        progress: whether to show a bar. The default shows one on a terminal.
    """
    if not is_concrete((model, y, inputs, key)):
        raise TypeError(
            "fit runs a loop on the host. Under jit or vmap, use fit_init and fit_step."
        )
    given: list[Any] = list(model) if isinstance(model, list | tuple) else [model]
    if not given:
        raise ValueError("model is an empty list. Pass a model, or a list of starting models.")
    options: dict[str, Any] = {"method": method, "optimizer": optimizer, "log_prior": log_prior}
    states = [fit_init(one, y, inputs=inputs, key=key, fixed=fixed, **options) for one in given]
    endings = []
    for state in itertools.chain.from_iterable(map(_starts, states)):
        endings.append(loop.run(state, iteration_limit(max_iterations, state), progress))
        if endings[-1].verdict is verdict.INTERRUPTED:
            break
    best = max(endings, key=_merit)
    agreed = sum(_merit(one)[1] > _merit(best)[1] - _SAME_MAXIMUM for one in endings)
    notes = (f"{agreed} of {len(endings)} starts reached this maximum.",) * (len(given) > 1)
    return warned(Fit.of(best, y.names if isinstance(y, Panel) else None, notes))


def _merit(ending: loop.Ending) -> tuple[bool, float]:
    """A start that stalled may be climbing an unbounded likelihood, so any other beats it."""
    objective, value = ending.state._objective, ending.log_likelihood
    value += 0 if objective.log_prior is None else float(objective.prior(ending.model))
    is_sound = math.isfinite(value) and not ending.verdict.status.startswith("stalled")
    return is_sound, value if math.isfinite(value) else -math.inf


def _starts(state: FitState) -> list[FitState]:
    objective = state._objective
    if not hasattr(state.model, "starting_points") or verdict.without_signal(objective.series):
        return [state]
    models = starting_points(state.model, objective.series, objective.held)
    return [start(state._optimizer, objective, model, state._key) for model in models]


def starting_points(model: Any, series: Series, held: Held) -> list[Model]:
    """The model's own starts from the longest series, with what is held left as it was."""
    y, inputs = jax.device_get((series.y, series.inputs))
    if series.length is not None:
        lengths = np.asarray(series.length)
        y, inputs = jax.tree.map(lambda a: a[lengths.argmax(), : lengths.max()], (y, inputs))
    return [_restore(held, check_model(one), model) for one in model.starting_points(y, inputs)]


@jax.jit
def _restore(held: Held, new: Model, old: Model) -> Model:
    """Held entries can break the constraint of a new array, which then stays as it was."""
    pairs = zip(named_leaves(held.restore(new, old)), jax.tree.leaves(old), strict=True)
    kept = [jnp.where(a.constraint.holds(a.value, jnp), a.value, b) for a, b in pairs]
    return with_leaves(old, kept)
