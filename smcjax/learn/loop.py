"""The loop around the steps: progress, more particles, and the check of a resting point.

It is written as a `Task`. `perform` makes the calls of one fit on the host.
"""

import dataclasses

import jax
import numpy as np
from jax import Array
from tqdm import tqdm

from smcjax.core.leaves import is_bounded, named_leaves
from smcjax.core.model import Model
from smcjax.core.posterior import Source
from smcjax.core.transform import entries
from smcjax.core.types import PyTree, epsilon
from smcjax.inference import posterior_of, total_log_likelihood_of
from smcjax.learn import retry, status
from smcjax.learn.default import choose_optimizer, is_small
from smcjax.learn.kernels import has_many, locate
from smcjax.learn.newton import Newton
from smcjax.learn.objective import Objective, Outcome
from smcjax.learn.own_m_step import has_own_aim
from smcjax.learn.state import FitState, compile_steps, run_steps, start, step
from smcjax.learn.status import Status, Verdict
from smcjax.learn.task import Optimization, OptimizationResult, Result, Task, Trace

_CLOSE, _CLOSE_IN_NOISE = 1e-3, 0.05  # nats, for where EM or optax has come to rest
_MOST_CHECKED = 20  # beyond, a noisy check can cost far more than the fit
_MOST_DEAR_STEPS = 100  # of a check with many coordinates: towards a singular covariance it crawls
_MOST_TO_LEVEL = 20
_HEADROOM = 4  # more particles mean compiling again, so ask for plenty at once


def run(state: FitState, max_iterations: int | None, progress: bool | None) -> OptimizationResult:
    return perform(optimize(state, max_iterations), progress)


def perform(task: Task[Result], progress: bool | None) -> Result:
    """Make a task's calls now, with one step at a time. Ctrl-C is raised inside the task."""
    disable, ready = None if progress is None else not progress, None
    bar = tqdm(desc="fit", unit=" steps", disable=disable, leave=False)

    def one_step(state: FitState, most: int) -> PyTree:
        nonlocal ready
        if state._objective is not ready:
            compile_steps(state)
        state, ready = step(state), state._objective
        bar.set_postfix_str(f"log-likelihood {state.log_likelihood:.3f}", refresh=False)
        bar.update()
        return state, 1, ([state.log_likelihood], [entries(state._measured)])

    with bar, np.errstate(all="ignore"):  # the control expects NaN and infinity, as JAX gives them
        try:
            function, arguments = next(task)
            while True:
                try:
                    answer = (one_step if function is run_steps else function)(*arguments)
                except KeyboardInterrupt as interrupt:
                    function, arguments = task.throw(interrupt)
                else:
                    function, arguments = task.send(answer)
        except StopIteration as end:
            return end.value


def optimize(
    state: FitState,
    max_iterations: int | None = None,
    even_if_constant: bool = False,
    trace: Trace | None = None,
) -> Optimization:
    """Step until the optimiser stops. Where it stops in doubt, try again from nearby.

    A `trace` has the steps that a batch has just taken, whose outcome has not been acted on.
    """
    if not even_if_constant and (hopeless := status.without_signal(state._objective.series)):
        return (yield from _unfinished((yield from _at_level(state)), hopeless, []))
    most = max_iterations or state._optimizer.max_iterations

    def again(result: OptimizationResult, objective: Objective, model: Model) -> Optimization:
        fresh = yield restarted, (result.state.replace(model=model), objective)
        return (yield from _iterate(fresh, most, list(result.trace), result.log_likelihood - 1))

    result = yield from _iterate(state, most, trace or [], has_stepped=bool(trace))
    for attempt in retry.in_better_basis, retry.from_nearby:
        if retry.may_help(result):
            result = yield from attempt(result, again)
    return result


def _iterate(
    state: FitState,
    max_iterations: int,
    trace: Trace,
    hopeless: float = -np.inf,
    has_stepped: bool = False,
) -> Optimization:
    """Below a `hopeless` log-likelihood it ends, where it would otherwise take more particles."""
    gain, next_check = np.nan, 0
    try:
        while has_stepped or len(trace) < max_iterations:
            if not has_stepped:
                most = np.int32(min(max_iterations - len(trace), 2**30))
                state, count, (values, models) = yield run_steps, (state, most)
                trace += zip(map(float, values[:count]), models[:count], strict=True)
            outcome, has_stepped = Outcome(int(state._outcome)), False
            if stronger := _with_more_particles(state, outcome):
                if state.log_likelihood < hopeless:
                    return _as_measured(state, status.UNVERIFIED, trace)
                state = yield restarted, (state, stronger)
            elif outcome == Outcome.SETTLED:
                if len(trace) >= next_check:
                    result, gain = yield from _assess(state, trace)
                    if result is not None:
                        return result
                    next_check = len(trace) * 5 // 4 + 10
                state = state.replace(_outcome=np.asarray(Outcome.RUNNING, state._outcome.dtype))
            elif outcome != Outcome.RUNNING:
                return (yield from _finished(state, outcome, trace))
    except KeyboardInterrupt:
        if not trace:
            raise
        return _as_measured(state, status.INTERRUPTED, trace)
    verdict = status.out_of_iterations(int(state.iteration), gain, has_own_aim(state._memory))
    return (yield from _unfinished(state, verdict, trace))


def _at_level(state: FitState) -> Task[FitState]:
    """A constant is not fitted, but a few steps bring the model, and so its forecasts, to it."""
    objective, model = state._objective, state.model
    if hasattr(model, "starting_points") or not objective.series.num_observations:
        return state  # the start is the model's own affair, or there is no level
    # A density would grow without bound as its scale shrank, so the constrained parameters stay.
    held = objective.held.also(a.name for a in named_leaves(model) if is_bounded(a))
    if held.free_names and status.constant_channels(model, objective.series):
        objective = objective.replace(held=held)
    fresh = yield start, (choose_optimizer(None, objective, model), objective, model, state._key)
    found = yield from optimize(fresh, _MOST_TO_LEVEL, even_if_constant=True)
    if found.verdict.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    return state.replace(model=found.model)


def restarted(state: FitState, objective: Objective) -> FitState:
    """The optimiser begun afresh at the current model. The iterations, and so the keys, go on."""
    fresh = start(state._optimizer, objective, state.model, state._key)
    memory = state._optimizer.carried_over(state._memory, fresh._memory)
    return fresh.replace(
        iteration=state.iteration, log_likelihood=state.log_likelihood, _memory=memory
    )


def source_of(state: FitState, model: Model) -> Source:
    return Source(state._objective.method, model, state._objective.series, state._key)


def _with_more_particles(state: FitState, outcome: Outcome) -> Objective | None:
    objective = state._objective
    if not objective.method.is_random or outcome in (Outcome.MAXIMUM, Outcome.RIDGE):
        return None
    shortage = float(state._shortage)
    if outcome in (Outcome.NOISY, Outcome.STALLED):
        shortage = max(shortage, 2)
    elif outcome == Outcome.FAILED and state.log_likelihood == -np.inf:
        shortage = np.inf  # the particles may only have missed a narrow support
    if not shortage > 1:
        return None
    method = objective.method.stronger(objective.series, min(_HEADROOM * shortage, 64))
    return None if method is None else objective.replace(method=method)


def _finished(state: FitState, outcome: Outcome, trace: Trace) -> Optimization:
    log_likelihood = float(state.log_likelihood)
    covariance = jax.tree.map(np.asarray, state._optimizer.covariance(state._memory))
    verdict = status.judge(outcome, covariance, state.model)
    is_failed = outcome == Outcome.FAILED and state._objective.method.is_simulated
    if is_failed or not np.isfinite(log_likelihood):
        source = source_of(state, state.model)
        found = yield _failures, (source,)
        steps, values = (np.asarray(a).ravel() for a in found)
        if steps.max() >= 0:
            which = int(np.argmax(steps >= 0))
            series = which if state._objective.series.is_stack else None
            verdict = status.collapsed(steps[which], series, float(values[which]))
            if failure := source.method.failure(*source[1:]):
                verdict, log_likelihood = Verdict(Status.COLLAPSED, failure), float(values[which])
    return OptimizationResult(state, verdict, state.model, log_likelihood, covariance, trace)


def _as_measured(state: FitState, verdict: Verdict, trace: Trace) -> OptimizationResult:
    last = state._measured, float(state.log_likelihood)
    return OptimizationResult(state, verdict, *last, None, trace)


def _unfinished(state: FitState, verdict: Verdict, trace: Trace) -> Optimization:
    """The newest model has not been measured yet."""
    model = state.model
    log_likelihood = float((yield total_log_likelihood_of, (source_of(state, model),)))
    if trace and not np.isfinite(log_likelihood):
        model, log_likelihood = state._measured, float(state.log_likelihood)
    return OptimizationResult(state, verdict, model, log_likelihood, None, trace)


def _assess(state: FitState, trace: Trace) -> Task[tuple[OptimizationResult | None, float]]:
    """Small moves prove nothing, so find the maximum by Newton steps and see how far it is."""
    method, model = state._objective.method.for_assessment(), state.model
    objective = state._objective.replace(method=method or state._objective.method)
    is_random = objective.method.is_random
    is_large = is_random and objective.num_coordinates(model) > _MOST_CHECKED
    if method is None or is_large or not is_small(objective, model):
        return (yield from _unfinished(state, status.UNVERIFIED, trace)), np.nan
    fresh = yield start, (Newton(), objective, model, state._key)
    most = _MOST_DEAR_STEPS if has_many(objective, model) else None
    best = yield from optimize(fresh, most, even_if_constant=True)
    if best.verdict.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    resolution = 8 * epsilon() * 2.0 ** np.floor(np.log2(abs(float(state.log_likelihood))))
    if most and best.verdict.status is Status.OUT_OF_ITERATIONS:
        rest = yield from _unfinished(state, status.UNVERIFIED, trace)
        gain = best.value - rest.value
        return None if gain > max(_CLOSE, resolution) else rest, gain
    if best.covariance is None or not best.verdict.has_errors:
        return (yield from _unfinished(state, best.verdict, trace)), np.nan
    if is_random and best.verdict.status is not Status.CONVERGED:
        if has_own_aim(state._memory):
            return (yield from _unfinished(state, status.UNVERIFIED, trace)), np.nan
        # No quadratic measures the way to an edge or a ridge.
        return dataclasses.replace(best, state=state, trace=trace), 0.0
    rise = float(objective.prior(best.model)) - float(objective.prior(model))
    move = entries(model) - entries(best.model)
    if is_random:
        point = yield locate, (best.model, objective.held)
        columns = best.state._objective.in_coordinates(np.eye(len(point.free))).T
        gain = _quadratic_fall(np.asarray(point.jacobian) @ columns, best.information, move)
    else:
        reached = float((yield total_log_likelihood_of, (source_of(state, model),)))
        gain = best.log_likelihood - reached + rise
    if gain > (_CLOSE_IN_NOISE if is_random else max(_CLOSE, resolution)):
        return None, gain
    scatter = best.covariance.monte_carlo_variance + move**2
    covariance = best.covariance._replace(monte_carlo_variance=scatter)
    log_likelihood = best.log_likelihood + rise - gain
    return OptimizationResult(state, best.verdict, model, log_likelihood, covariance, trace), gain


def _quadratic_fall(jacobian: np.ndarray, information: np.ndarray, move: Array) -> float:
    """How far the objective falls from a maximum, for this move of the entries."""
    unit = np.linalg.norm(jacobian, axis=0)
    unit = np.where(unit > 0, unit, 1)
    free = np.linalg.lstsq(jacobian / unit, move)[0] / unit
    return float(free @ information @ free) / 2


def _failures(source: Source) -> tuple[Array, Array]:
    posterior = posterior_of(source, smoothed=False)
    return posterior.first_bad_step, posterior.log_likelihood
