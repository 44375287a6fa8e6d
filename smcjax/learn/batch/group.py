"""The fits of a group of series, on whole arrays, from their checks to their rows.

Every start of every series takes its steps in one batch. A series whose fits all end at a confirmed
maximum needs no more. Any other goes on from there as a task of its own, in the loop of `fit`.
"""

import collections
import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from smcjax.core import batched
from smcjax.core.batched import Batched, by_agreement, only, rows_of
from smcjax.core.control import on_host
from smcjax.core.model import Model
from smcjax.core.series import Series
from smcjax.core.transform import entries
from smcjax.core.types import PyTree, take
from smcjax.learn import loop
from smcjax.learn.batch import columns
from smcjax.learn.batch.columns import Columns
from smcjax.learn.batch.driver import call, drive
from smcjax.learn.batch.problem import NEEDS_FALLBACK, Problem
from smcjax.learn.batch.starts import stacked_models
from smcjax.learn.objective import Outcome
from smcjax.learn.row import Row
from smcjax.learn.starts import SAME_MAXIMUM, starting_points
from smcjax.learn.state import FitState, run_steps, start
from smcjax.learn.status import Status, Verdict, judge, without_signal
from smcjax.learn.task import OptimizationResult, Task

_AT_A_MAXIMUM = Verdict(Status.CONVERGED, has_errors=True)


class _Runs(NamedTuple):
    """A row for each fit to be made. `number` says which given start it comes from."""

    position: np.ndarray
    number: np.ndarray
    model: PyTree


class _Steps(NamedTuple):
    """A row for each step that any run took, with those of a run together and in order."""

    run: np.ndarray
    log_likelihood: np.ndarray
    entries: np.ndarray


def fit(problem: Problem, positions: np.ndarray) -> Columns:
    """For series of one padded length. A method's fallback is compiled only if a fit fails."""
    if problem.method.without_fallback() is None:
        return _fit(problem, positions)
    found = _fit(dataclasses.replace(problem, is_lean=True), positions)
    has_failed = found["verdict"] == NEEDS_FALLBACK
    if not has_failed.any():
        return found
    again = _fit(problem, found["position"][has_failed])
    return columns.joined([columns.picked(found, ~has_failed), again])


def _fit(problem: Problem, positions: np.ndarray) -> Columns:
    plans, others = _planned(problem, positions)
    tasks = [problem.fit(position) for position in others.tolist()]
    found: list[Columns] = []
    for (optimizer, method), runs in plans.items():
        with batched.batch(len(runs.position)):
            objective = problem.objective(problem.data.batched(runs.position), method)
            model, key = jax.tree.map(Batched, (runs.model, problem.key_of(runs.position)))
            first = call(start, optimizer, objective, model, key)
            state, steps = _stepped(first, problem.max_iterations or optimizer.max_iterations)
            is_ended = ~np.isin(runs.position, runs.position[~_is_at_maximum(state)])
            if is_ended.any():
                with only(is_ended):
                    found += _rows(state, runs, steps)
            for position in np.unique(runs.position[~is_ended]).tolist():
                tasks.append(_continued(problem, position, state, runs, steps))
    return columns.joined([*found, columns.to_columns(drive(tasks))])


def _planned(problem: Problem, positions: np.ndarray) -> tuple[dict[Any, _Runs], np.ndarray]:
    """The runs of each optimiser and method, and the series that cannot start in the usual way."""

    def plan(model: Model, series: Series) -> tuple[Any, list[Model]] | None:
        if without_signal(series):
            return None
        optimizer, objective = problem.plan(model, series)
        return (optimizer, objective.method), starting_points(model, series, problem.held)

    given = [problem.starts[position] for position in positions.tolist()]
    counts = np.array([0 if isinstance(own, Verdict) else len(own) for own in given])
    is_other, pieces = counts == 0, collections.defaultdict(list)
    for number in range(counts.max()):
        which = np.flatnonzero(counts > number)
        with batched.batch(len(which)):
            model = stacked_models([given[i][number] for i in which.tolist()])
            series = problem.data.batched(positions[which])
            for places, found in by_agreement(plan, model, series, otherwise=ValueError):
                is_other[which[places]] |= found is None
                with only(places):
                    for one in found[1] if found else ():
                        own = positions[which[places]], rows_of(number), jax.tree.map(rows_of, one)
                        pieces[found[0]].append(_Runs(*own))
    plans = {plan: jax.tree.map(lambda *a: np.concatenate(a), *a) for plan, a in pieces.items()}
    is_other |= sum(np.isin(positions, runs.position) for runs in plans.values()) > 1
    for key, runs in list(plans.items()):
        order = np.argsort(runs.position, kind="stable")
        plans[key] = take(runs, order[np.isin(runs.position[order], positions[~is_other])])
    return {plan: a for plan, a in plans.items() if len(a.position)}, positions[is_other]


def _stepped(state: FitState, most: int) -> tuple[FitState, _Steps]:
    """Until each has stopped or needs the loop. Those in a first stage finish it first."""
    pieces: list[tuple[np.ndarray, ...]] = []
    while True:
        is_short = (state.iteration > 0) & (state._shortage > 1)
        goes_on = rows_of(~state.done & ~is_short & (state.iteration < most))
        is_starting = goes_on & rows_of(state._optimizer.is_starting(state._memory))
        moves = is_starting if is_starting.any() else goes_on
        if not moves.any():
            steps = _Steps(*map(np.concatenate, zip(*pieces, strict=True)))
            return state, take(steps, np.argsort(steps.run, kind="stable"))

        def advance(state: FitState = state) -> FitState:
            left = min(most, 2**30) - state.iteration
            state, count, rows = run_steps(state, left.astype(np.int32))
            is_taken = np.arange(len(rows[0])) < rows_of(count)[:, None]
            runs = batched.members().repeat(rows_of(count))
            pieces.append((runs, *(rows_of(a)[is_taken] for a in rows)))
            return state

        state = batched.cond(Batched(moves), advance, lambda state=state: state)  # type: ignore[misc]


def _is_at_maximum(state: FitState) -> np.ndarray:
    """Where `loop.optimize` would have nothing to add."""
    probed = state._optimizer.probed(state._memory)
    is_doubtful = np.False_ if probed is None else probed.nearby.any()
    return rows_of((state._outcome == Outcome.MAXIMUM) & ~is_doubtful)


def _rows(state: FitState, runs: _Runs, steps: _Steps) -> Iterator[Columns]:
    """The best run of each current series."""
    log_likelihood = on_host(state.log_likelihood, float)
    values = rows_of(log_likelihood + state._objective.prior(state.model))
    position = runs.position[batched.members()]
    _, first, series, num_starts = np.unique(position, True, True, True)
    best = np.lexsort([-values, series])[first]
    num_agreed = np.bincount(series, values[best][series] - values < SAME_MAXIMUM).astype(int)

    def row_of(state: FitState, log_likelihood: Any, model: Model) -> Row:
        covariance, trace = state._optimizer.covariance(state._memory), [(np.nan, entries(model))]
        result = state, _AT_A_MAXIMUM, state.model, log_likelihood, covariance, trace
        return Row.of(OptimizationResult(*result))

    def verdict_of(covariance: Any, model: Model) -> Verdict:
        return judge(Outcome.MAXIMUM, covariance, model)

    with only(best):
        verdicts, covariance = (
            np.empty(len(best), object),
            state._optimizer.covariance(state._memory),
        )
        for places, verdict in by_agreement(verdict_of, covariance, state.model):
            verdicts[places] = verdict
        begun = jax.tree.map(Batched, take(runs.model, batched.members()))
        for places, row in by_agreement(row_of, state, log_likelihood, begun):
            with only(places):
                run, found = batched.members(), columns.of_batch(row)
            is_own = np.isin(steps.run, run)
            yield found | {
                "verdict": verdicts[places] if row.verdict is _AT_A_MAXIMUM else found["verdict"],
                "history": steps.log_likelihood[is_own].astype(float),
                "parameter_history": steps.entries[is_own],
                "num_iterations": np.bincount(steps.run)[run],
                "position": runs.position[run],
                "start": runs.number[run],
                "num_starts": num_starts[places],
                "num_agreed": num_agreed[places],
            }


def _continued(
    problem: Problem, position: int, state: FitState, runs: _Runs, steps: _Steps
) -> Task[Row]:
    def of_run(run: Any) -> tuple[int, loop.Optimization]:
        _, values, models = take(steps, steps.run == run)
        trace = list(zip(values.tolist(), models, strict=True))
        own = batched.row(state, run)
        return runs.number[run].item(), loop.optimize(own, problem.max_iterations, trace=trace)

    return problem.best(position, list(map(of_run, np.flatnonzero(runs.position == position))))
