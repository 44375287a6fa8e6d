"""`IteratedFiltering`: which passes to run next, and what they show."""

import dataclasses
import enum
import numbers
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jax import Array

from smcjax.core.control import cond, namespace, on_host, where
from smcjax.core.model import Model
from smcjax.core.program import program
from smcjax.core.traits import example_step, traits
from smcjax.core.transform import FixedMask, Transform, entries
from smcjax.core.types import AnyArray, PyTree
from smcjax.learn.covariance import CovarianceEstimate
from smcjax.learn.iterated import ladder, passes
from smcjax.learn.iterated.climb import Design, Top
from smcjax.learn.iterated.ladder import Ladder
from smcjax.learn.iterated.passes import WIDEST, Evaluations, Plan, Swarm
from smcjax.learn.iterated.surface import Sample, Surface, num_coefficients
from smcjax.learn.kernels import Point
from smcjax.learn.objective import Objective, Optimizer, Outcome, Report
from smcjax.particle.keys import normal, split
from smcjax.particle.options import BOOTSTRAP_VARIANT
from smcjax.particle.verbs import ParticleMethod

_PASSES = 12  # in a block of IF2
_FEWEST_BLOCKS, _MOST_BLOCKS, _COOLING_BLOCKS, _MOST_FAILURES = 4, 12, 2, 3
_BATCHES_KEPT = 16
_MOST_COORDINATES = 40
# Particles times replicates, for each point.
_FIRST_EFFORT, _LONG_EFFORT, _MOST_EFFORT = 1024.0, 7500.0, 50_000.0
_WANTED_NOISE, _MOST_NOISE = 2.0, 4.0  # the variance of one filter's log-likelihood
_WANTED_MISSES, _MOST_MISSES = 0.1, 0.2  # the share of filters whose likelihood is 0
_FARTHEST = 1000  # times its size, or times 1: the limit of a coordinate that has units


class Stage(enum.IntEnum):
    SEARCH = 0
    COOL = 1
    CLIMB = 2
    LADDER = 3


class Memory(NamedTuple):
    """Every position is a move from the coordinates of `anchor`.

    Attributes:
        steps, failures: the blocks of IF2 so far, and the latest steps without a likelihood.
        value: the objective after the last step.
        is_done: whether the top is known well enough for a verdict.
        untried, flat, edge: `(P,)` whether a coordinate awaits its ladder, and what that showed.
    """

    anchor: Model
    point: Point
    stage: AnyArray
    steps: AnyArray
    failures: AnyArray
    value: AnyArray
    swarm: Swarm
    design: Design
    sample: Sample
    effort: AnyArray
    noise: AnyArray
    shortage: AnyArray
    top: Top
    is_done: AnyArray
    untried: AnyArray
    flat: AnyArray
    edge: AnyArray
    covariance: CovarianceEstimate

    @property
    def limits(self) -> AnyArray:
        """`(P,)` how far a design may reach in each coordinate."""
        xp = namespace(self.point)
        return xp.where(self.point.bounded, WIDEST, _FARTHEST * xp.maximum(abs(self.point.free), 1))


@dataclasses.dataclass(frozen=True)
class IteratedFiltering(Optimizer):
    """For models that can only be simulated. It needs no density and no derivative.

    Iterated filtering (IF2) finds the region of the maximum. The likelihood's surface there,
    estimated from many runs of the filter, then gives the top and the standard errors.

    Args:
        tolerance: the nats by which a converged fit may fall short of the maximum.
    """

    tolerance: float = 0.1

    max_iterations: ClassVar[int] = 200

    def __post_init__(self) -> None:
        if not (isinstance(self.tolerance, numbers.Real) and 0 < float(self.tolerance) < np.inf):
            raise ValueError(f"tolerance is {self.tolerance!r}. Give a positive number of nats.")

    def check(self, objective: Objective, model: Model) -> None:
        if not isinstance(objective.method, ParticleMethod):
            raise ValueError(
                f"IteratedFiltering moves particles, but the method is "
                f"{type(objective.method).__name__}. Pass method=smc.Particles(), or leave out "
                f"`optimizer`."
            )
        if not traits(example_step(model, objective.series.one().inputs)).initial.is_proper:
            raise ValueError(
                "IteratedFiltering cannot draw a diffuse first state. Give it a finite variance."
            )
        if (size := objective.num_coordinates(model)) > _MOST_COORDINATES:
            raise ValueError(
                f"{type(model).__name__} has {size} free parameters, but without derivatives the "
                f"surface of at most {_MOST_COORDINATES} can be estimated. Hold some with `fixed`."
            )

    def covariance(self, memory: Memory) -> CovarianceEstimate:
        return memory.covariance

    def init(self, objective: Objective, model: Model) -> Memory:
        method: Any = objective.method
        size, num_entries = objective.sizes(model)
        zero, zeros, none, eye = np.zeros(()), np.zeros(size), np.zeros(size, bool), np.eye(size)
        point = on_host(_place(model, objective.held, zeros)[1])
        xp, no, count = namespace(point), np.False_, np.zeros((), int)
        spread = xp.where(point.bounded, 0.5, xp.maximum(abs(point.free) / 2, 0.25))
        design = Design(zeros, eye, zero + 1)
        return Memory(
            model,
            point,
            stage=count + Stage.SEARCH,
            steps=count,
            failures=count,
            value=zero - np.inf,
            swarm=Swarm(np.zeros((method.size, size)), eye * spread**2),
            design=design,
            sample=Sample.empty(_BATCHES_KEPT * _batch(size), size),
            effort=zero + _FIRST_EFFORT,
            noise=zero,
            shortage=zero,
            top=Top(design, zero, zero, zero, zero, zero, no, eye, eye, zeros, none, no),
            is_done=no,
            untried=none,
            flat=none,
            edge=none,
            covariance=CovarianceEstimate.blank(num_entries, size),
        )

    def carried_over(self, old: Memory | None, fresh: Memory) -> Memory:
        """The evaluations so far stay good, since each has its own variance, unless many missed."""
        if old is None or old.sample.points.shape != fresh.sample.points.shape:
            return fresh
        kept = old._replace(swarm=fresh.swarm, shortage=fresh.shortage, failures=fresh.failures)
        is_known = old.sample.is_known
        is_stale = (is_known * old.sample.missed).sum() > _WANTED_MISSES / 2 * is_known.sum()
        sample = where(is_stale, fresh.sample, old.sample)
        kept = kept._replace(stage=fresh.stage + Stage.CLIMB, sample=sample)
        return where((old.stage >= Stage.CLIMB) & (old.failures == 0), kept, fresh)

    def call_programs(self, objective: Objective, model: Model, key: Array | None) -> None:
        method: Any = objective.method
        size = objective.num_coordinates(model)
        swarm = Swarm(np.zeros((method.size, size)), np.eye(size))
        count = np.zeros((), int)
        plan = Plan(np.zeros((_batch(size), size)), count, count, np.False_, np.False_, count)
        key = _draws(key, _batch(size) // 2, size)[1]
        passes.run(objective, model, swarm, plan, key)

    def step(
        self, objective: Objective, model: Model, memory: Memory, key: Array | None
    ) -> tuple[Model, PyTree, Report]:
        size, stage = len(memory.design.centre), memory.stage
        draws, key = _draws(key, _batch(size) // 2, size)
        plan = _plan(memory, on_host(draws))
        swarm, found = passes.run(objective, memory.anchor, memory.swarm, plan, key)
        swarm, found = on_host((swarm, found), float)
        # A coordinate without an effect is held by a penalty, so that it seems no ridge.
        idle = (found.points**2 * ~memory.point.active).sum(axis=1) * ~plan.perturbs / 2
        found = found._replace(values=found.values - idle)
        rows = Sample._make([*found, plan.replicates + 0 * found.unevenness])
        memory, outcome = cond(
            plan.perturbs,
            lambda: _after_search(memory, swarm, found),
            lambda: cond(
                stage == Stage.LADDER,
                lambda: self._after_ladder(memory, rows),
                lambda: self._after_batch(memory, rows),
            ),
        )
        new, point = _place(memory.anchor, objective.held, memory.design.centre)
        memory = memory._replace(covariance=_covariance(memory, on_host(point)))
        log_prior = where(plan.perturbs, 0.0, on_host(objective.prior(new)))
        return new, memory, Report(memory.value - log_prior, outcome)

    def _after_batch(self, memory: Memory, rows: Sample) -> tuple[Memory, AnyArray]:
        xp, design, sample = namespace(memory, rows), memory.design, memory.sample.adding(rows)
        failures = xp.where(2 * rows.is_known.sum() < len(rows.values), memory.failures + 1, 0)
        memory = memory._replace(sample=sample, failures=failures)

        def retreat() -> tuple[Memory, AnyArray]:
            """Most points were impossible, so go towards the best."""
            best = xp.argmax(xp.where(rows.is_known, rows.values, -np.inf))
            centre = xp.where(rows.is_known.any(), rows.points[best], design.centre)
            outcome = xp.where(failures < _MOST_FAILURES, Outcome.RUNNING, Outcome.FAILED)
            is_missed = 2 * (rows.values == -np.inf).sum() > len(rows.values)
            return memory._replace(
                design=Design(centre, design.axes / 2, design.scale),
                shortage=xp.where(is_missed & (failures > 1), 2.0, 0.0),
            ), outcome

        def climb() -> tuple[Memory, AnyArray]:
            surface = Surface.of(sample, *design, len(rows.values))
            is_late = memory.effort > _LONG_EFFORT
            top = Top.of(surface, design, memory.limits, self.tolerance, is_late)
            is_precise = (top.shortfall <= 1) & (surface.noise <= _MOST_NOISE)
            is_precise &= surface.missed <= _MOST_MISSES
            is_done = top.is_settled & is_precise & (top.gain < self.tolerance / 4)
            # New points tell more than replicates, for as long as there is room for them.
            is_due = top.is_settled & (2 * (sample.replicates > 0).sum() > len(sample.values))
            effort = memory.effort * xp.where(is_due, xp.clip(top.shortfall, 1.1, 1.5), 1)
            is_spent = effort * min(self.tolerance / 0.1, 1) > _MOST_EFFORT
            # Before giving up, look further out: IF2 may have stopped on a level shelf.
            untried = top.alone | (memory.point.bounded & ~is_done)
            ends = is_done | is_spent
            shortage = xp.maximum(surface.noise / _WANTED_NOISE, surface.missed / _WANTED_MISSES)
            new = memory._replace(
                stage=xp.where(ends & untried.any(), Stage.LADDER, Stage.CLIMB),
                value=top.value,
                design=top.design,
                effort=effort,
                noise=surface.noise,
                shortage=xp.where(top.is_settled & ~ends, shortage, 0),
                top=top,
                is_done=is_done,
                untried=untried,
                flat=top.is_ridge & top.along_ridge,
                edge=top.alone & False,
            )
            return new, xp.where(ends & ~untried.any(), _ending(new), Outcome.RUNNING)

        return cond(failures > 0, retreat, climb)

    def _after_ladder(self, memory: Memory, rows: Sample) -> tuple[Memory, AnyArray]:
        xp, tried = namespace(memory, rows), _first(memory.untried)
        rows = Sample(*(a[: ladder.NUM_RUNGS] for a in rows))
        found = Ladder.of(rows, memory.value, memory.top.error, memory.noise, self.tolerance)
        moves = found.is_higher | memory.is_done
        centre = memory.design.centre + moves * found.move * tried * memory.limits
        untried, others = memory.untried & ~tried, memory.top.along_ridge
        # If it falls on both sides, that may be only because the others were held.
        trades_off = ~(found.is_edge | found.is_flat)
        memory = memory._replace(
            stage=xp.where(found.is_higher | ~untried.any(), Stage.CLIMB, Stage.LADDER),
            value=memory.value + moves * found.rise,
            effort=xp.where(found.is_higher & ~memory.is_done, _FIRST_EFFORT, memory.effort),
            design=memory.design._replace(centre=centre),
            untried=untried,
            flat=memory.flat | (tried & found.is_flat) | (trades_off & (tried | others)),
            edge=memory.edge | (tried & found.is_edge),
        )
        return memory, xp.where(found.is_higher | untried.any(), Outcome.RUNNING, _ending(memory))


def _batch(size: int) -> int:
    """The points of one step: an even number, and half of the quadratic's coefficients."""
    return max(ladder.NUM_RUNGS, 2 * -(-num_coefficients(size) // 4))


def _plan(memory: Memory, draws: AnyArray) -> Plan:
    xp, stage, count = namespace(memory, draws), memory.stage, 2 * len(draws)
    along = np.resize(ladder.rungs(), count)[:, None] * _first(memory.untried) * memory.limits
    wanted = xp.where(memory.is_done, ladder.RUNG_VARIANCE, ladder.ROUGH_VARIANCE)
    for_ladder = xp.clip(memory.noise / wanted, 2, 64)
    for_batch = xp.maximum(memory.effort / len(memory.swarm.moves), 2)
    replicates = xp.stack([1.0, 1.0, for_batch, for_ladder])[stage]
    return Plan(
        points=xp.where(
            stage == Stage.LADDER, memory.design.centre + along, memory.design.points(draws)
        ),
        rows=xp.asarray([_PASSES, _PASSES, count, ladder.NUM_RUNGS])[stage],
        replicates=xp.round(replicates).astype(int),
        perturbs=stage < Stage.CLIMB,
        cools=stage == Stage.COOL,
        skipped=np.zeros((), int),
    )


def _after_search(memory: Memory, swarm: Swarm, found: Evaluations) -> tuple[Memory, AnyArray]:
    """IF2 goes on while the likelihood rises. Then it cools, and Q gives the first design."""
    xp, values = namespace(memory, found), found.values[:_PASSES]
    value, cools = xp.sort(values)[_PASSES // 2], memory.stage == Stage.COOL
    failures = xp.where(xp.isfinite(values).any(), 0, memory.failures + 1)
    steps, is_rising = memory.steps + 1, ~xp.isfinite(value) | (value > memory.value + 1)
    searches = (steps < _FEWEST_BLOCKS) | (is_rising & (steps < _MOST_BLOCKS))
    goes_on = xp.where(cools, steps < _COOLING_BLOCKS, searches)
    axes = memory.design.axes
    spread = swarm.spread / 6
    spread = xp.where(steps < _FEWEST_BLOCKS - 1, spread, (spread + axes @ axes.T) / 2)
    axes = xp.where(cools, axes, xp.linalg.cholesky(spread + 1e-4 * xp.diag(spread.diagonal())))
    centre = found.points[:_PASSES].mean(axis=0)
    return memory._replace(
        stage=memory.stage + ~goes_on,
        steps=steps * goes_on,
        failures=failures,
        value=value,
        swarm=swarm,
        design=Design(centre, axes, memory.design.scale).within(memory.limits),
    ), xp.where(failures < _MOST_FAILURES, Outcome.RUNNING, Outcome.FAILED)


def _ending(memory: Memory) -> AnyArray:
    xp = namespace(memory)
    verdict = xp.where(memory.flat.any(), Outcome.RIDGE, Outcome.MAXIMUM)
    return xp.where(memory.is_done, verdict, Outcome.NOISY)


def _first(marks: AnyArray) -> AnyArray:
    return marks & (marks.cumsum() == 1)


def _covariance(memory: Memory, point: Point) -> CovarianceEstimate:
    top, xp = memory.top, namespace(memory, point)
    return CovarianceEstimate.of_marks(
        point,
        top.inverse,
        top.slope_covariance,
        ends=memory.edge,
        flat=memory.flat,
        vague=(top.weakness > 0.5) | top.alone,
        noise=top.loss,
        # The correction for the logarithm's bias is itself only good to about a fifth.
        log_likelihood_error=xp.sqrt(top.error**2 + (memory.noise / 10) ** 2),
        variant=np.asarray(BOOTSTRAP_VARIANT, float),
        information=xp.linalg.inv(top.inverse),
    )


@program
def _draws(key: Any, count: int, size: int) -> tuple[Array, Array]:
    own, rest = split(key, 2)
    return normal(own, (count, size)), rest


@program
def _place(anchor: Model, held: FixedMask, move: AnyArray) -> tuple[Model, Point]:
    found = Transform(anchor, held)
    free, kinds = found.free + move, (found.active, found.bounded, found.has_two_ends)
    jacobian = jax.jacfwd(lambda free: entries(found.rebuild(free)))(free)
    return found.rebuild(free), Point(free, *kinds, found.entry, jacobian)
