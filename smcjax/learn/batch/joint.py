"""Joint fits: Newton steps on the profile likelihood of the shared parameters.

Each value of the profile is a batch of independent fits, which hold the shared parameters and
start where the last batch ended. A series whose own fit fails takes no part, and since that
selects the data, every other series' status says so. One with nothing to fit selects none.
"""

import dataclasses
import functools
import math
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from smcjax.core.control import on_host
from smcjax.core.leaves import is_valid, named_leaves, with_leaves
from smcjax.core.model import Model
from smcjax.core.record import suggest
from smcjax.core.transform import FixedMask, entries
from smcjax.core.types import epsilon
from smcjax.learn.batch import schur
from smcjax.learn.batch.checkpoint import Checkpoint
from smcjax.learn.batch.columns import from_columns, to_columns
from smcjax.learn.batch.problem import Problem
from smcjax.learn.batch.sweep import Sweeper
from smcjax.learn.covariance import CovarianceEstimate
from smcjax.learn.curvature import CurvatureCheck, CurvatureHistory
from smcjax.learn.kernels import locate, moved
from smcjax.learn.newton import RESOLUTION, Decision, Position
from smcjax.learn.objective import Outcome
from smcjax.learn.probe import Probe, Rays
from smcjax.learn.row import Row
from smcjax.learn.search import Best, LineSearch, Search, direction, search
from smcjax.learn.starts import starting_points
from smcjax.learn.status import Status, Verdict, judge, without_signal
from smcjax.learn.task import Task

_MOST_STEPS, _MOST_TRIALS = 100, 12
_AT_REST = Status.CONVERGED, Status.BOUNDARY, Status.NOT_IDENTIFIED, Status.NOISY, Status.SETTLED
_OUT_OF_STEPS = Verdict(
    Status.OUT_OF_ITERATIONS, f"the shared parameters were still moving after {_MOST_STEPS} steps."
)


def shared_leaves(model: Model, shared: str | Iterable[str], held: FixedMask) -> tuple[str, ...]:
    """The dotted names of the leaves that a user's `shared` argument stands for."""
    if isinstance(shared, dict):
        raise TypeError("shared takes names, and no masks. Give each part a field of its own.")
    found: list[str] = []
    for name in [shared] if isinstance(shared, str) else shared:
        matches = [known for known in held.free_names if f"{known}.".startswith(f"{name}.")]
        if not matches:
            raise ValueError(
                f"shared names {name!r}, which is not a free parameter of {type(model).__name__}. "
                f"{suggest(str(name), held.free_names)}"
            )
        found += matches
    if found and set(found) == set(held.free_names):
        raise ValueError("shared names every free parameter. For that, use smc.fit(model, panel).")
    return tuple(name for name in held if name in found)


@np.errstate(all="ignore")
def fit(problem: Problem, held: FixedMask, sweeper: Sweeper, file: Checkpoint) -> list[Row]:
    """`held` is what the user has fixed, without what is shared."""
    joint = _Joint(problem, held, sweeper)
    written, kept = file.read()
    if rows := sorted(from_columns(Row, written), key=lambda row: row.position):
        steps, is_thorough, has_rivals = (int(a) for a in kept["progress"])
        past = CurvatureHistory(*(kept[name] for name in CurvatureHistory._fields))
    else:
        rows, steps, is_thorough = joint.refit(joint.first_values(), None, True), 0, True
        has_rivals = any(row.num_starts > 1 for row in rows)
        past = CurvatureHistory.empty(np.zeros(joint.size))
    while True:
        kept = {"progress": np.array([steps, is_thorough, has_rivals], int), **past._asdict()}
        file.write([to_columns(rows)], kept, at_once=True)
        rows, parts = joint.measure(rows)
        if not parts:
            return [joint.left_out(row) for row in rows]
        total = schur.Part(*(np.sum(a, 0, float) for a in zip(*parts, strict=True)))
        model, count = problem.model_of(rows[parts[0].position]), len(parts)
        point = on_host(locate(model, joint.only_shared))
        check = sweeper.hosts.of_first(schur.check_of(total, count, point, past))
        here = joint.position(check, total.residual / count)
        decision = Decision.of(check, here, past)
        if steps >= _MOST_STEPS:
            return joint.concluded(rows, parts, check, _OUT_OF_STEPS)
        if not decision.wants_to_move and has_rivals and not is_thorough:
            # Another start may be better at these values.
            rows, steps, is_thorough = joint.refit(model, rows, True), steps + 1, True
            continue
        found = joint.search(model, check, decision, rows, 2 * total.residual)
        decision = decision.after(found)
        if found.result is None:
            outcome = decision.outcome or (Outcome.STALLED if here.is_far else check.outcome)
            verdict = judge(Outcome(int(outcome)), CovarianceEstimate.of(check), model)
            return joint.concluded(rows, parts, check, verdict)
        rows, steps, is_thorough, past = found.result, steps + 1, False, decision.history


@dataclasses.dataclass
class _Joint:
    problem: Problem
    held: FixedMask
    sweeper: Sweeper

    def __post_init__(self) -> None:
        model, shared = self.problem.example, self.problem.shared
        self.only_shared = self.held.also(name for name in self.held if name not in shared)
        self.is_free = ~self.held.of_entries(model)
        self.is_shared = self.is_free & ~self.only_shared.of_entries(model)
        self.size = len(locate(model, self.only_shared).free)

    def first_values(self) -> Model:
        """The shared parameters start where those of the longest usable series would."""
        for position in self.problem.data.order:
            own, series = self.problem.starts[position], self.problem.data.padded(position)
            if not isinstance(own, Verdict) and not without_signal(series):
                return starting_points(own[0], series, self.held)[0]
        return self.problem.example

    def refit(self, values: Model, rows: list[Row] | None, is_thorough: bool) -> list[Row]:
        """Every series' fit at the shared parameters of `values`."""
        leaves, common = named_leaves(values), entries(values)

        @functools.cache
        def given(model: Model) -> Model:
            pairs = zip(leaves, jax.tree.leaves(model), strict=True)
            return with_leaves(
                model, [a.value if a.name in problem.shared else b for a, b in pairs]
            )

        problem = self.problem
        starts = [
            own if isinstance(own, Verdict) else tuple(map(given, own)) for own in problem.starts
        ]
        problem = dataclasses.replace(problem, starts=starts)

        def task(position: int) -> Task[Row]:
            if rows is None or not _takes_part(row := rows[position]):
                return problem.fit(position)
            earlier = row._replace(estimates=np.where(self.is_shared, common, row.estimates))
            return problem.fit(position, earlier, from_starts=is_thorough)

        return self.sweeper.gather(task, Row, problem.data.order, "own parameters")

    def measure(self, rows: list[Row]) -> tuple[list[Row], list[schur.Part]]:
        """The rows, and the part of each that has one."""

        def task(position: int) -> Task[schur.Part]:
            row, problem = rows[position], self.problem
            objective = problem.objective_of(row, problem.data.padded(position), self.held)
            model, key = problem.model_of(row), problem.key_of(position)
            is_ridge = np.bool_(row.verdict.status is Status.NOT_IDENTIFIED)
            part = yield schur.part_of, (objective, model, key, self.only_shared, is_ridge)
            return part._replace(position=position)

        members = [i for i in self.problem.data.order if _takes_part(rows[i])]
        parts, rows = [], list(rows)
        for part in self.sweeper.gather(task, schur.Part, members, "shared parameters"):
            if all(np.isfinite(a).all() for a in part):
                parts.append(part)
            else:
                failed = judge(Outcome.FAILED, None, self.problem.example)
                rows[part.position] = rows[part.position]._replace(verdict=failed)
        return rows, parts

    def position(self, check: CurvatureCheck, residual: float) -> Position:
        given, gain = getattr(self.problem.optimizer, "tolerance", None), check.whole.remaining_gain
        if self.problem.method.is_random:
            is_near = gain < max((given or 0.01) / 4, 3 * float(check.whole.noise))
            return Position(~is_near, np.True_, check.is_adequate())
        is_near = gain < max(given or (1e-8 if epsilon() < 1e-10 else 1e-4), residual)
        return Position(~is_near, np.True_, np.True_)

    def search(
        self, model: Model, check: CurvatureCheck, decision: Decision, rows: list[Row], slack: float
    ) -> Best:
        """A step that loses no more than error explains, or a probe's that gains more.

        Its result is the new rows, if any. Each trial is a whole batch, so only a maximum that
        gives cause for doubt is probed.
        """
        members = [row for row in rows if _takes_part(row)]
        slack += 4 * epsilon() * math.fsum(abs(row.log_likelihood) for row in members)
        errors = np.nan_to_num([row.log_likelihood_error for row in members], nan=1.0)
        slack += 4 * math.sqrt(2 * np.sum(errors**2))

        def trial(move: Any) -> tuple[Any, list[Row] | None]:
            values = self.sweeper.hosts.of_first(moved(model, self.only_shared, move))
            if not is_valid(values):
                return -np.inf, None
            new = self.refit(values, rows, False)
            pairs = [(old, new[old.position]) for old in members]
            rises = [_value(b) - _value(a) for a, b in pairs if _takes_part(b)]
            is_possible = all(math.isfinite(b.log_likelihood) for _, b in pairs)
            return math.fsum(rises) if is_possible and 2 * len(rises) > len(pairs) else -np.inf, new

        step, _ = direction(check, decision.escapes)
        slope, most = check.estimate.score @ step, _MOST_TRIALS * decision.wants_to_move
        first: Search = LineSearch(Best(0, -slack, None), step, slope, 1, -slack, most)
        if decision.probes and (check.weak.any() or not check.is_plain):
            first = Probe.of(Rays.of(check, np.maximum(RESOLUTION, slack), 0 * step), None)
        return search(trial, first).best

    def concluded(
        self, rows: list[Row], parts: list[schur.Part], check: CurvatureCheck, verdict: Verdict
    ) -> list[Row]:
        """The rows with the verdict on the shared parameters, and the errors that these add."""
        responses = {part.position: part.response for part in parts}
        withheld = CovarianceEstimate.of(check).withheld if verdict.converged else self.is_free
        covariance = check.inner.axes / check.inner.curvature @ check.inner.axes.T
        scatter = covariance @ check.estimate.score_variance @ covariance

        def of_member(row: Row) -> Row:
            response = responses[row.position]
            noise = np.sum(response @ scatter * response, axis=1) * self.problem.method.is_random
            added = response @ covariance @ response.T if verdict.converged else 0
            row = row._replace(
                covariance=row.covariance + added,
                monte_carlo_variance=row.monte_carlo_variance + noise,
            )
            if row.verdict.status is Status.CONVERGED or not verdict.converged:
                row = row._replace(verdict=verdict)
            return self._without_errors(row, withheld)

        rows = [of_member(row) if row.position in responses else self.left_out(row) for row in rows]
        others = [row for row in rows if row.position not in responses]
        lost = [
            a for a in others if a.verdict.status is not Status.NOT_IDENTIFIED or len(a.history)
        ]
        return [_conditional(row, lost) for row in rows] if lost else rows

    def left_out(self, row: Row) -> Row:
        verdict = row.verdict.adding("It has no part in the shared estimates.")
        return self._without_errors(row._replace(verdict=verdict), self.is_free)

    def _without_errors(self, row: Row, withheld: Any) -> Row:
        unknown = (withheld | withheld[:, None]) & self.is_free & self.is_free[:, None]
        return row._replace(
            covariance=np.where(unknown, np.nan, row.covariance),
            monte_carlo_variance=np.where(withheld, np.nan, row.monte_carlo_variance),
        )


def _conditional(row: Row, lost: list[Row]) -> Row:
    """The series that fail are no random sample, so the rest may give a biased estimate."""
    caveat = (
        f"shared estimates are conditional on leaving out {len(lost):,} series with observations "
        f"(the first is at position {lost[0].position}: {lost[0].verdict.status.value}), and may "
        f"be biased. Correct what those series' statuses name or, to accept that, remove them "
        f"from the panel."
    )
    if not row.verdict.converged:
        return row._replace(verdict=row.verdict.adding(f"The {caveat}"))
    edge = f" Also, {row.verdict.reason}" if row.verdict.status is Status.BOUNDARY else ""
    return row._replace(verdict=Verdict(Status.UNRELIABLE, f"the {caveat}{edge}"))


def _takes_part(row: Row) -> bool:
    is_at_rest = row.verdict.status in _AT_REST
    return is_at_rest and len(row.history) > 0 and math.isfinite(row.log_likelihood)


def _value(row: Row) -> float:
    return row.log_likelihood + row.log_prior
