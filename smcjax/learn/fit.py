"""Maximum likelihood in one call."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

from jax import Array

from smcjax.core.control import on_device
from smcjax.core.labels import labels_of
from smcjax.core.method import Method
from smcjax.core.model import Model
from smcjax.core.padding import may_pad, padded_model
from smcjax.core.posterior import Source
from smcjax.core.transform import Fixed, resolve_fixed
from smcjax.core.types import is_concrete
from smcjax.inference import prepare
from smcjax.learn import loop
from smcjax.learn.result import Fit, checked_limit, warned
from smcjax.learn.row import Row
from smcjax.learn.starts import agreement, as_list, best_of, starting_points
from smcjax.learn.state import FitState, planned, start
from smcjax.learn.status import Status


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
        optimizer: `smc.EM()`, `smc.Newton()`, `smc.IteratedFiltering()` or any optax optimiser.
            The default needs no tuning.
        fixed: names of parameters to hold, or a dict from names to masks that are true where held.
        log_prior: a function of the model, to add to the log-likelihood for a posterior mode.
        max_iterations: for each start. The default depends on the optimiser.
        progress: whether to show a bar. The default shows one on a terminal.
    """
    if not is_concrete((model, y, inputs, key)):
        raise TypeError(
            "fit runs a loop on the host. Under jit or vmap, use fit_init and fit_step."
        )
    max_iterations = checked_limit(max_iterations)
    sources = [prepare(one, y, inputs, key, method) for one in as_list(model)]
    starts = [starts_of(source, optimizer, fixed, log_prior) for source in sources]
    results, given = [], []
    for one, state in itertools.chain.from_iterable(starts):
        results.append(loop.run(state, max_iterations, progress))
        given.append(one)
        if results[-1].verdict.status is Status.INTERRUPTED:
            break
    best, num_agreed = best_of(results)
    notes = (agreement(num_agreed, len(results)),) * (len(sources) > 1)
    row, state = Row.of(results[best]), results[best].state
    return warned(Fit._of(row, given[best], state, labels_of(y, inputs), notes))


def starts_of(
    source: Source, optimizer: Any, fixed: Fixed, log_prior: Callable[[Any], Array] | None
) -> list[tuple[Model, FitState]]:
    """Each start as the user would see it, and its state, which is padded."""

    def padded(model: Model) -> Model:
        is_seen_whole = log_prior is not None or not may_pad(model)
        return model if is_seen_whole else padded_model(model)

    held, longer = resolve_fixed(source.model, fixed), source.padded()
    longer = longer._replace(model=padded(source.model), series=on_device(longer.series))
    optimizer, objective = planned(longer, optimizer, held.shaped_like(longer.model), log_prior)
    if source.series.is_stack:  # then each run of the engine is one program
        objective = objective.for_tracing(longer.model)
    models = starting_points(source.model, source.series, held)
    return [(one, start(optimizer, objective, padded(one), source.key)) for one in models]
