"""IF2 (Ionides, Nguyen, Atchadé, Stoev and King, 2015): each particle has its own parameters.

In a pass through the data they take a random walk of total covariance Q, half of it before the
first step, and are resampled with the states. The next pass starts from the swarm that is left.

With information I, the swarm's covariance settles at V = √(Q / I). So the rule Q = 2 V, which
includes the swarm's last move in V, finds Q = 4 / I by itself, whatever the parameters' units.

With Q = 0 a pass is the plain filter. One program serves both, so the simulator compiles once.
"""

import concurrent.futures
import functools
import os
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.interpreters.partial_eval import dce_jaxpr

from smcjax.core.control import in_any_series, on_host
from smcjax.core.leaves import at_step, with_leaves
from smcjax.core.linalg import psd_cholesky
from smcjax.core.loops import branch
from smcjax.core.model import Model
from smcjax.core.past import WithPast, first_past, has_past, next_past
from smcjax.core.platform import with_settings
from smcjax.core.program import is_abstract, program
from smcjax.core.series import Series
from smcjax.core.steps import Step, step_shapes, step_signature
from smcjax.core.tracing import by_shape, zeros
from smcjax.core.types import AnyArray, PyTree, is_concrete, take
from smcjax.learn.objective import Objective
from smcjax.particle.filter import Filter
from smcjax.particle.keys import particle_keys, split, uniform
from smcjax.particle.proposals import Moves, Proposal
from smcjax.particle.resampling import by_strata
from smcjax.particle.simulated import simulated_move
from smcjax.particle.weights import ParticleSet, unless_padding

_RATE = 0.3  # the weight of one pass in the scales of Q
_FIRST_ONLY = 2.0  # times Q, for a parameter of the first state, whose swarm is soon one particle
_COOLING = 0.87  # of Q, in each of the last passes
WIDEST = 0.7  # the standard deviation of a move, in a coordinate without units


class Swarm(NamedTuple):
    """`(N, P)` moves from the anchor's coordinates, and `(P, P)` Q."""

    moves: AnyArray
    spread: AnyArray


class Plan(NamedTuple):
    """What to run.

    Attributes:
        points: `(B, P)` where to run the plain filter, unless it `perturbs`.
        rows: how many of the B rows to fill.
        replicates: the passes for each row.
        cools: whether Q shrinks, or else adapts.
        skipped: how many of the first rows to leave out.
    """

    points: AnyArray
    rows: AnyArray
    replicates: AnyArray
    perturbs: AnyArray
    cools: AnyArray
    skipped: AnyArray


class Evaluations(NamedTuple):
    """Means over the replicates of each of B rows, without those whose likelihood is 0.

    Attributes:
        points: `(B, P)` the swarm's mean after a pass.
        values: the log-likelihood plus the log-prior, and log(1 - missed): for the filter to be
            unbiased, its zeros must count.
        variances: of one replicate's value, as they scatter.
        unevenness: Σ 1 / ess - 1 / N over the steps, to which that variance is about proportional.
        missed: the share of the replicates in which no particle could explain some observation.
    """

    points: AnyArray
    values: AnyArray
    variances: AnyArray
    unevenness: AnyArray
    missed: AnyArray


class Perturbed(Proposal):
    """Particles of (move, state, past). The `model` of each step is the anchor, not yet sliced.

    Attributes:
        start: `(N, P)` the moves before the first step.
        first, later: `(P, P)` square roots of the walk's covariance in that step and any other.
        prior_share: the power of the prior that this series bears.
    """

    objective: Objective
    start: Array
    first: Array
    later: Array
    prior_share: Array
    perturbs: Array

    def moves(self, step: Step, previous: PyTree, size: int) -> Moves:
        def draw(ancestors: Array, key: Array) -> tuple[PyTree, Array]:
            walk_key, state_key = split(key, 2)
            moves, x, past = take(previous, ancestors) if previous else (self.start, None, None)
            root = self.later if previous else self.first
            moves = branch(
                in_any_series(self.perturbs),
                lambda: moves + 12**0.5 * (uniform(walk_key, moves.shape) - 0.5) @ root.T,
                lambda: moves,
            )
            move = functools.partial(self._move, step)
            new, log_weights = jax.vmap(move)(moves, x, past, particle_keys(state_key, size))
            if not previous and self.objective.log_prior is not None:
                priors = jax.vmap(functools.partial(_prior, self.objective, step.model))(moves)
                log_weights += jnp.where(self.perturbs, self.prior_share * priors, 0)
            # The walk may reach parameters at which the model is undefined.
            return new, jnp.where(self.perturbs & jnp.isnan(log_weights), -jnp.inf, log_weights)

        return Moves(None, draw)

    def _move(self, step: Step, move: Array, x: PyTree, past: PyTree, key: Array) -> PyTree:
        model = at_step(_moved(self.objective, step.model, move), step.t)
        past = first_past(model) if x is None and has_past(model) else past
        x, log_weight = simulated_move(step._replace(model=WithPast.of(model, past)), x, key)
        x = step_signature(model, step.u).as_state(x)
        return (move, x, next_past(model, past, step.y, step.u)), log_weight


def run(
    objective: Objective, anchor: Model, swarm: Swarm, plan: Plan, key: Array
) -> tuple[Swarm, Evaluations]:
    """On the host, plain filters share the cores. Each has its own key, so no result changes."""
    given = objective, anchor, swarm, plan, key
    if not is_concrete(given) or is_abstract(given) or plan.perturbs:
        return _in_turn(*given)

    @with_settings
    def part(rows: np.ndarray) -> Evaluations:
        own = plan._replace(skipped=rows[0], rows=rows[-1] + 1)
        found = on_host(_in_turn(objective, anchor, swarm, own, key)[1])
        return take(found, slice(own.skipped, None if own.rows == plan.rows else own.rows))

    shares = np.array_split(np.arange(plan.rows), min(os.cpu_count() or 1, plan.rows))
    with concurrent.futures.ThreadPoolExecutor() as pool:
        parts = pool.map(part, shares)
    return swarm, jax.tree.map(lambda *rows: np.concatenate(rows), *parts)


@program
def _in_turn(
    objective: Objective, anchor: Model, swarm: Swarm, plan: Plan, key: Array
) -> tuple[Swarm, Evaluations]:
    """The passes of a plan, one after another."""
    transform = objective.transform(anchor)

    def advance(number: Array, carry: PyTree) -> PyTree:
        (moves, spread), means, (counts, values, squares, unevenness) = carry
        row = number // plan.replicates
        start = jnp.where(plan.perturbs, moves, plan.points[row])
        root = jnp.where(plan.perturbs, psd_cholesky(spread, strict=False), 0)
        new, (value, uneven) = _pass(
            objective, anchor, start, root, plan.perturbs, jax.random.fold_in(key, number)
        )
        mean = jnp.where(plan.perturbs, new.mean(axis=0), plan.points[row])
        value += jnp.where(plan.perturbs, 0, _prior(objective, anchor, mean))
        widest = WIDEST * jnp.where(
            transform.bounded, 1, jnp.maximum(abs(transform.free + mean), 1)
        )
        adapted = jnp.where(plan.cools, _COOLING * spread, _adapted(spread, moves, new, widest))
        swarm = Swarm(*(jnp.where(plan.perturbs, *a) for a in ((new, moves), (adapted, spread))))
        # Welford's running mean and squares. A NaN stays.
        is_counted = value != -jnp.inf
        count, change = counts[row] + 1, jnp.where(is_counted, value - values[row], 0)
        sums = (
            counts.at[row].add(is_counted),
            values.at[row].add(change / count),
            squares.at[row].add(change**2 * (1 - 1 / count)),
            unevenness.at[row].add(jnp.where(is_counted, uneven, 0)),
        )
        return swarm, means.at[row].set(mean), sums

    carry = swarm, plan.points, 4 * (jnp.zeros(len(plan.points)),)
    first, end = plan.skipped * plan.replicates, plan.rows * plan.replicates
    swarm, means, sums = jax.lax.fori_loop(first, end, advance, carry)
    counts, values, squares, unevenness = sums
    share = counts / plan.replicates
    variances, unevenness = squares / jnp.maximum(counts - 1, 1), unevenness / counts.clip(1)
    return swarm, Evaluations(means, values + jnp.log(share), variances, unevenness, 1 - share)


def _adapted(spread: Array, old: Array, new: Array, widest: Array) -> Array:
    """The next Q. Its correlations, being many, change more slowly than its scales."""
    centred, size = new - old.mean(axis=0), len(spread)
    scatter = 2 * centred.T @ centred / len(new)
    scales = jnp.sqrt((1 - _RATE) * spread.diagonal() + _RATE * scatter.diagonal())
    shape = spread + (scatter + 0.01 * jnp.diag(scatter.diagonal())) / (size + 3)
    factor = jnp.minimum(scales, widest) / jnp.sqrt(shape.diagonal())
    return shape * factor * factor[:, None]


def _pass(
    objective: Objective, anchor: Model, moves: Array, root: Array, perturbs: Array, key: Array
) -> tuple[Array, Array]:
    """The swarm after all the series in turn, and their log-likelihood and unevenness."""
    method: Any = objective.method
    stack, size = objective.series, len(moves)
    stack = stack if stack.is_stack else jax.tree.map(lambda a: a[None], stack)
    count = len(jax.tree.leaves(stack.y)[0])
    total = count * objective.series.num_steps if stack.length is None else stack.length.sum()
    acts_later = _acts_later(*step_shapes(anchor, take(stack.inputs, 0)))
    walks = np.repeat(acts_later, objective.transform(anchor).sizes)

    def of_series(moves: Array, row: tuple[Series, Array]) -> tuple[Array, Array]:
        series, (filter_key, last_key) = row[0], split(row[1], 2)
        proposal = Perturbed(
            objective=objective.replace(series=None),
            start=moves,
            first=np.where(walks, 0.5**0.5, _FIRST_ONLY**0.5)[:, None] * root / np.sqrt(count),
            later=walks[:, None] * root / jnp.sqrt(2.0 * total),
            prior_share=jnp.asarray(1 / count),
            perturbs=perturbs,
        )
        filter = Filter(proposal, size, method.resampling, threshold=1.0)

        def filtered(before: ParticleSet | None, t: Array) -> ParticleSet:
            step = Step(anchor, t, *take((series.y, series.inputs), t))
            return filter.advance(before, step, filter_key)

        def terms(after: ParticleSet) -> Array:
            return jnp.stack([after.increment, 1 / jnp.maximum(after.ess, 1) - 1 / size])

        def advance(carry: PyTree, t: Array) -> PyTree:
            def move() -> PyTree:
                after = filtered(before, t)
                return after, sums + jnp.where(jnp.isfinite(sums), terms(after), 0)

            before, sums = carry
            return unless_padding(series, t, move, carry), None

        first = filtered(None, jnp.asarray(0))._replace(is_resampled=jnp.asarray(True))
        steps = jnp.arange(1, series.num_steps)
        last, sums = jax.lax.scan(advance, (first, terms(first)), steps)[0]
        return last.particles[0][by_strata(uniform(last_key), jnp.exp(last.log_weights))], sums

    moves, sums = jax.lax.scan(of_series, moves, (stack, split(key, count)))
    return moves, sums.sum(axis=0)


@by_shape
def _acts_later(model: Model, u: PyTree) -> tuple[bool, ...]:
    """For each leaf, whether it enters after the first state. If not, only that may perturb it."""
    shapes, leaves = step_signature(model, u), jax.tree.leaves(model)
    x, key = zeros(shapes.state), jax.random.key(0)
    y = jax.tree.map(lambda a: jnp.zeros(a.shape), shapes.observation)
    past = first_past(model) if has_past(model) else None

    def later(leaves: list[Array]) -> PyTree:
        new = with_leaves(model, leaves)
        step = Step(WithPast.of(new, past), jnp.asarray(1), y, u)
        return step.transition(x).sample(key), step.log_observation(x), next_past(new, past, y, u)

    traced = jax.make_jaxpr(later)(leaves).jaxpr
    _, is_used = dce_jaxpr(traced, [True] * len(traced.outvars))
    return tuple(is_used)


def _moved(objective: Objective, anchor: Model, move: Array) -> Model:
    transform = objective.transform(anchor)
    return transform.rebuild(transform.free + move)


def _prior(objective: Objective, anchor: Model, move: Array) -> Array:
    return objective.prior(_moved(objective, anchor, move))
