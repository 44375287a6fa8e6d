"""The host loop around `fit_step`: progress, more particles, and the check of a resting point."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from tqdm import tqdm

from smcjax.core.chart import entries
from smcjax.core.model import Model
from smcjax.core.posterior import Source
from smcjax.inference import posterior_of, total_log_likelihood_of
from smcjax.learn import verdict
from smcjax.learn.default import is_small
from smcjax.learn.findings import Findings
from smcjax.learn.newton import Memory, Newton
from smcjax.learn.objective import Objective, Outcome
from smcjax.learn.state import FitState, fit_step, start
from smcjax.learn.verdict import Verdict

_CLOSE, _CLOSE_IN_NOISE = 1e-3, 0.05  # nats, for where EM or optax has come to rest
_MOST_CHECKED = 20  # beyond, a noisy check can cost far more than the fit
_HEADROOM = 4  # more particles mean compiling again, so ask for plenty at once


@dataclasses.dataclass
class Ending:
    """Where a loop stopped. `trace` has a log-likelihood and its model for each iteration."""

    state: FitState
    verdict: Verdict
    model: Model
    log_likelihood: float
    findings: Findings | None
    trace: list[tuple[float, Model]]


def run(state: FitState, max_iterations: int, progress: bool | None) -> Ending:
    trace: list[tuple[float, Model]] = []
    if hopeless := verdict.without_signal(state._objective.series):
        return _unfinished(state, hopeless, trace)
    gain, next_check = np.nan, 0
    disable = None if progress is None else not progress
    try:
        with tqdm(desc="fit", unit=" steps", disable=disable, leave=False) as bar:
            while len(trace) < max_iterations:
                state = fit_step(state)
                outcome, *row = jax.device_get(
                    (state._outcome, state.log_likelihood, state._measured)
                )
                trace.append((float(row[0]), row[1]))
                bar.set_postfix_str(f"log-likelihood {row[0]:.3f}", refresh=False)
                bar.update()
                if stronger := _with_more_particles(state, outcome):
                    state = stronger
                elif outcome == Outcome.SETTLED:
                    if len(trace) >= next_check:
                        ending, gain = _assess(state, trace)
                        if ending is not None:
                            return ending
                        next_check = len(trace) * 5 // 4 + 10
                    state = reopened(state)
                elif outcome != Outcome.RUNNING:
                    return _finished(state, Outcome(int(outcome)), trace)
    except KeyboardInterrupt:
        if not trace:
            raise
        return Ending(
            state, verdict.INTERRUPTED, state._measured, float(state.log_likelihood), None, trace
        )
    return _unfinished(state, verdict.out_of_iterations(int(state.iteration), gain), trace)


def reopened(state: FitState) -> FitState:
    return state.replace(_outcome=jnp.asarray(Outcome.RUNNING, int))


def restarted(state: FitState, objective: Objective) -> FitState:
    """The optimiser begun afresh at the current model. The iterations, and so the keys, go on."""
    fresh = start(state._optimizer, objective, state.model, state._key)
    return fresh.replace(iteration=state.iteration, log_likelihood=state.log_likelihood)


def source_of(state: FitState, model: Model) -> Source:
    return Source(state._objective.method, model, state._objective.series, state._key)


def _with_more_particles(state: FitState, outcome: int) -> FitState | None:
    objective = state._objective
    if not objective.method.is_random or outcome in (Outcome.MAXIMUM, Outcome.RIDGE):
        return None
    shortage = float(state._memory.shortage) if isinstance(state._memory, Memory) else 0.0
    if outcome in (Outcome.NOISY, Outcome.STALLED):
        shortage = max(shortage, 2)
    elif outcome == Outcome.FAILED and state.log_likelihood == -np.inf:
        shortage = np.inf  # the particles may only have missed a narrow support
    if not shortage > 1:
        return None
    method = objective.method.stronger(objective.series, min(_HEADROOM * shortage, 64))
    return None if method is None else restarted(state, objective.replace(method=method))


def _finished(state: FitState, outcome: Outcome, trace: list[tuple[float, Model]]) -> Ending:
    log_likelihood = float(state.log_likelihood)
    findings = jax.device_get(state._optimizer.findings(state._memory))
    found = verdict.judge(outcome, findings, state.model)
    if not np.isfinite(log_likelihood):
        posterior = posterior_of(source_of(state, state.model), smoothed=False)
        steps = np.asarray(posterior.first_bad_step)
        if steps.max() >= 0:
            which = int(np.argmax(steps >= 0))
            series = which if state._objective.series.is_stack else None
            found = verdict.collapsed(steps[which], series, float(posterior.log_likelihood[which]))
    return Ending(state, found, state.model, log_likelihood, findings, trace)


def _unfinished(state: FitState, found: Verdict, trace: list[tuple[float, Model]]) -> Ending:
    """The newest model has not been measured yet."""
    model, log_likelihood = (
        state.model,
        float(total_log_likelihood_of(source_of(state, state.model))),
    )
    if trace and not np.isfinite(log_likelihood):
        model, log_likelihood = state._measured, float(state.log_likelihood)
    return Ending(state, found, model, log_likelihood, None, trace)


def _assess(state: FitState, trace: list[tuple[float, Model]]) -> tuple[Ending | None, float]:
    """Small moves prove nothing, so find the maximum by Newton steps and see how far it is."""
    objective = state._objective.replace(method=state._objective.method.for_assessment())
    is_large = objective.method.is_random and objective.num_coordinates(state.model) > _MOST_CHECKED
    if is_large or not is_small(objective, state.model):
        return _unfinished(state, verdict.UNVERIFIED, trace), np.nan
    best = run(start(Newton(), objective, state.model, state._key), Newton.max_iterations, False)
    if best.verdict is verdict.INTERRUPTED:
        raise KeyboardInterrupt
    if best.findings is None or not best.verdict.has_errors:
        return _unfinished(state, best.verdict, trace), np.nan
    if objective.method.is_random:
        if best.verdict.status != "converged":  # no quadratic measures the way to an edge or ridge
            return dataclasses.replace(best, state=state, trace=trace), 0.0
        gain = float(_distance(objective, best.model, state.model, best.findings.information))
    else:
        gain = float(_value(objective, best.model) - _value(objective, state.model))
    resolution = 8 * float(np.spacing(np.abs(np.asarray(state.log_likelihood))))
    if gain > (_CLOSE_IN_NOISE if objective.method.is_random else max(_CLOSE, resolution)):
        return None, gain
    rise = float(objective.prior(best.model) - objective.prior(state.model))
    log_likelihood = best.log_likelihood + rise - gain
    scatter = best.findings.monte_carlo_variance + (entries(state.model) - entries(best.model)) ** 2
    findings = best.findings._replace(monte_carlo_variance=scatter)
    return Ending(state, best.verdict, state.model, log_likelihood, findings, trace), gain


@jax.jit
def _distance(objective: Objective, best: Model, model: Model, information: Any) -> Array:
    """The nats between two models, by the quadratic at the better one."""
    jacobian = objective.chart(best).jacobian()
    unit = jnp.linalg.norm(jacobian, axis=0)
    unit = jnp.where(unit > 0, unit, 1)
    move = jnp.linalg.lstsq(jacobian / unit, entries(model) - entries(best))[0] / unit
    return jnp.sum(move * information * move[:, None]) / 2


@jax.jit
def _value(objective: Objective, model: Model) -> Array:
    return objective.log_likelihood(model, None) + objective.prior(model)
