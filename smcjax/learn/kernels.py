"""The programs under a Newton step: derivatives at one model, and the objective at another.

An engine gives terms l[m](θ), the log-densities of M posterior draws. Then

    score        = mean ∇l                      (Fisher's identity)
    information  = -mean ∇²l - covariance ∇l    (Louis's identity)

A deterministic engine has a single term, its log-likelihood, and these are its derivatives.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax.core.control import cond, log_mean_exp, namespace, on_host
from smcjax.core.leaves import is_valid
from smcjax.core.model import Model
from smcjax.core.program import is_abstract, is_on_batch, program
from smcjax.core.transform import FixedMask, Transform
from smcjax.core.types import AnyArray, PyTree, is_concrete
from smcjax.learn.objective import Objective

FEW = 40  # coordinates

Trial = Callable[[AnyArray], tuple[AnyArray, Model]]
"""From a move in the coordinates, to the objective's rise and the model there."""

Scores = Callable[[np.ndarray], np.ndarray]
"""From rows of coordinates near a point, to the score at each."""


class Point(NamedTuple):
    """A model in P unconstrained coordinates. The fields are those of `Transform`."""

    free: AnyArray
    active: AnyArray
    bounded: AnyArray
    has_two_ends: AnyArray
    entry: AnyArray
    jacobian: AnyArray

    @property
    def is_in_middle(self) -> AnyArray:
        """`(P,)` in a finite range, and not in the last twentieth at either end."""
        return self.has_two_ends & (abs(self.free) < 3)


class Run(NamedTuple):
    """One run of the engine.

    Attributes:
        log_likelihoods: `(S,)` one for each series.
        score, information: `(P,)` and `(P, P)`, with the prior's.
        score_variance: `(P, P)` what the score's would be if the draws were independent.
        variant: the share of the series on which the engine fell back.
    """

    log_likelihoods: AnyArray
    score: AnyArray
    information: AnyArray
    score_variance: AnyArray
    num_draws: AnyArray
    variant: AnyArray


class Measurement(NamedTuple):
    """A run, with a deterministic `trial` of any move by that run's draws."""

    point: Point
    run: Run
    log_prior: AnyArray
    trial: Trial


def has_many(objective: Objective, model: Model) -> bool:
    """Whether a Hessian's time matters more than that of compiling it."""
    return not objective.method.is_random and objective.num_coordinates(model) > FEW


def measure(
    objective: Objective, model: Model, key: Array | None, with_hessian: AnyArray = np.True_
) -> Measurement:
    """On the host it is in float64, so that the control adds no rounding of its own.

    If the objective `has_many` coordinates, the Hessian can be left at 0.
    """
    drawn = _draw(objective, model, key)
    found = _derivatives(objective, model, drawn[1], with_hessian)
    return _measured(objective, model, drawn, *found)


def derivatives(objective: Objective, model: Model, drawn: PyTree) -> tuple[Point, PyTree]:
    """What the next two need at a model, from a random engine's draws at any model."""
    return _derivatives(objective, model, drawn[1], np.True_)


def measure_q(objective: Objective, model: Model, drawn: PyTree, found: PyTree) -> Measurement:
    """Of EM's Q, which is the mean of the terms. Its information is that of the complete data."""
    point, rows = found
    now = _measured(objective, model, drawn, point, rows, average=lambda a, axis: a.mean(axis))
    complete = now.run.information + now.run.num_draws * now.run.score_variance
    return now._replace(run=now.run._replace(information=complete))


def measure_reweighted(
    objective: Objective,
    model: Model,
    drawn: PyTree,
    found: PyTree,
    drawn_at: Model,
    has_moved: AnyArray,
) -> Measurement:
    """Of the likelihood, by draws at another model if it `has_moved` from there.

    The log-likelihoods are still that one's. The mean Hessian varies little, and is not reweighted.
    """
    point, rows = found
    terms = on_host(rows[0][0], float)[0]

    def changes() -> AnyArray:
        return terms - on_host(_terms(objective, drawn_at, drawn), float).reshape(terms.shape)

    logs = cond(has_moved, changes, lambda: 0 * terms)
    return _measured(objective, model, drawn, point, rows, logs - log_mean_exp(logs, 1)[:, None])


def measure_score(objective: Objective, model: Model) -> tuple[Measurement, Scores]:
    """`measure` without the Hessian, by a much smaller program. For the host, and no `basis`."""
    value, draws, _ = drawn = _draw(objective, model, None)
    point = on_host(locate(model, objective.held))
    score_at = functools.partial(_score, objective, model, draws, value is None)
    score, (terms, prior) = score_at(point.free)
    size, terms = len(score), np.reshape(np.asarray(terms if value is None else value), (1, -1, 1))

    def scores(places: np.ndarray) -> np.ndarray:
        return np.array([score_at(free)[0] for free in places], float)

    rows = (terms, [prior]), (np.zeros((size, 1, 1)), score), np.zeros((size, size))
    return _measured(objective, model, drawn, point, rows), scores


def measure_products(
    objective: Objective, model: Model, key: Array | None
) -> tuple[Measurement, Callable[[np.ndarray], np.ndarray]]:
    """A random engine's run without the information, and a function that multiplies by that."""
    drawn, point = _draw(objective, model, key), on_host(locate(model, objective.held))
    size = len(point.free)

    def along(move: np.ndarray) -> PyTree:
        return on_host(_along(objective, model, drawn[1], move.astype(point.free.dtype)), float)

    terms, prior, score, _ = along(np.zeros(size))
    rows = (terms[None], [prior]), (np.zeros((size, 1, 1)), score), np.zeros((size, size))
    return _measured(objective, model, drawn, point, rows), lambda move: -along(move)[-1]


def _measured(
    objective: Objective,
    model: Model,
    drawn: PyTree,
    point: Point,
    rows: PyTree,
    log_weights: AnyArray = None,
    average: Callable[[AnyArray, int], AnyArray] = log_mean_exp,
) -> Measurement:
    (estimates, _, variants), point = drawn, on_host(point)
    xp = namespace(point.free)
    size, is_random = len(point.free), objective.method.is_random
    (terms, prior), (slopes, prior_slopes), hessian = _assembled(size, *on_host(rows, float))
    count = terms.shape[1]
    weights = 1 if log_weights is None else xp.exp(log_weights)  # their mean is 1
    means = (weights * slopes).sum(axis=2) / count
    spread = (weights**0.5 * (slopes - means[..., None])).reshape(size, -1)
    missing = spread @ spread.T / max(count - 1, 1)

    def trial(move: AnyArray) -> tuple[AnyArray, Model]:
        candidate = moved(model, objective.held, objective.in_coordinates(move))
        found = _terms(objective, candidate, drawn), objective.prior(candidate)
        (values, new_prior), valid = on_host(found, float), is_valid(candidate)
        changes = values.reshape(terms.shape) - terms
        changes = changes if log_weights is None else changes + log_weights
        rises = average(changes, 1) if is_random else changes
        return xp.where(valid, rises.sum() + new_prior - prior, -xp.inf), candidate

    run = Run(
        log_likelihoods=on_host(estimates, float).reshape(-1) if is_random else terms[:, 0],
        score=means.sum(axis=1) + prior_slopes,
        information=-hessian - missing,
        score_variance=missing / count,
        num_draws=xp.asarray(count, float),
        variant=on_host(variants).sum() / np.size(variants),
    )
    return Measurement(point, run, prior, trial)


def call_programs(objective: Objective, model: Model, key: Array | None) -> None:
    """What `measure` and its trial call, for compiling ahead. The slowest to compile is first."""
    call_measuring_programs(objective, model, _new_draw(objective, model, key))


def call_measuring_programs(objective: Objective, model: Model, drawn: PyTree) -> None:
    point, _ = derivatives(objective, model, drawn)
    _terms(objective, moved(model, objective.held, point.free), drawn)


def call_score_programs(objective: Objective, model: Model) -> None:
    """The same for `measure_score`."""
    value, draws, _ = drawn = _new_draw(objective, model, None)
    free = jax.ShapeDtypeStruct((objective.num_coordinates(model),), jnp.result_type(float))
    _score(objective, model, draws, value is None, free)
    locate(model, objective.held)
    _terms(objective, moved(model, objective.held, free), drawn)


def call_product_programs(objective: Objective, model: Model, key: Array | None) -> None:
    """The same for `measure_products`."""
    drawn, free = _new_draw(objective, model, key), locate(model, objective.held).free
    _along(objective, model, drawn[1], free)
    _terms(objective, model, drawn)


@program
def locate(model: Model, held: FixedMask) -> Point:
    found = Transform(model, held)
    kinds = found.active, found.bounded, found.has_two_ends
    return Point(found.free, *kinds, found.entry, found.jacobian())


@program
def moved(model: Model, held: FixedMask, move: AnyArray) -> Model:
    transform = Transform(model, held)
    return transform.rebuild(transform.free + move)


def _terms(objective: Objective, model: Model, drawn: PyTree) -> AnyArray:
    """At a model that may be far from that of the draws."""
    value, draws, _ = drawn
    if objective.method.is_random:
        return objective.each_with("terms", model, draws)
    if value is None:
        return objective.each("log_likelihood", model, None)
    return _draw(objective, model, None)[0]


def _draw(objective: Objective, model: Model, key: Array | None) -> PyTree:
    """On the host, the trial that is taken has already made the next step's draw."""
    is_one = is_concrete((objective, model)) and not (is_abstract(model) or is_on_batch(objective))
    if key is None and is_one:
        return _recent_draw(objective, model)
    return _new_draw(objective, model, key)


def _new_draw(objective: Objective, model: Model, key: Array | None) -> PyTree:
    if objective.series.is_stack and has_many(objective, model):
        return _draw_in_turn(objective, model)
    return objective.each("draw", model, key)


@functools.lru_cache(maxsize=2)
def _recent_draw(objective: Objective, model: Model) -> PyTree:
    return _new_draw(objective, model, None)


@program
def _score(
    objective: Objective, model: Model, draws: PyTree, with_terms: bool, free: AnyArray
) -> PyTree:
    """The score at these coordinates, with any terms and the prior."""

    rebuild = objective.transform(model).rebuild

    def of_series(one: Objective, draws: PyTree) -> PyTree:
        return jax.value_and_grad(lambda a: one.each_with("first_order", rebuild(a), draws))(free)

    terms, slopes = _in_turn(of_series, objective, draws)
    prior, prior_slopes = jax.value_and_grad(lambda a: objective.prior(rebuild(a)))(free)
    score = slopes.reshape(-1, len(free)).sum(axis=0) + prior_slopes
    return score, (terms if with_terms else None, prior)


@program
def _along(objective: Objective, model: Model, draws: PyTree, move: AnyArray) -> PyTree:
    """The terms, the prior, the score and its change: both identities, by reweighting the draws."""
    transform = objective.transform(model)

    def differentiated(function: Callable[[Model], AnyArray]) -> PyTree:
        def total(free: AnyArray) -> PyTree:
            values = function(transform.rebuild(free))
            return jax.nn.logsumexp(values - jax.lax.stop_gradient(values)), values

        found, change = jax.jvp(jax.grad(total, has_aux=True), (transform.free,), (move,))
        return found[1], jnp.stack([found[0], change[0]])

    def of_series(one: Objective, draws: PyTree) -> PyTree:
        return differentiated(lambda candidate: one.each_with("terms", candidate, draws))

    terms, slopes = _in_turn(of_series, objective, draws)
    prior, prior_slopes = differentiated(lambda candidate: jnp.asarray(objective.prior(candidate)))
    score, change = slopes.reshape(-1, *prior_slopes.shape).sum(axis=0) + prior_slopes
    return terms.reshape(-1, terms.shape[-1]), prior, score, change


@program
def _draw_in_turn(objective: Objective, model: Model) -> PyTree:
    return _in_turn(lambda one: one.each("draw", model, None), objective)


def _in_turn(function: Callable[..., PyTree], objective: Objective, *rows: PyTree) -> PyTree:
    """For each series' own objective and rows. On a CPU, one at a time stays in the cache."""
    if not objective.series.is_stack:
        return function(objective, *rows)

    def of_series(own: PyTree) -> PyTree:
        return function(objective.replace(series=own[0]), *own[1])

    if jax.default_backend() == "cpu":
        return jax.lax.map(of_series, (objective.series, rows))
    return jax.vmap(of_series)((objective.series, rows))


@program
def _derivatives(
    objective: Objective, model: Model, draws: PyTree, with_hessian: AnyArray
) -> tuple[Point, PyTree]:
    """The terms and the prior, their slopes, and their total's curvature, in a row for each pass.

    Forward mode twice makes a small program. It needs P (P + 1) / 2 passes, and reverse mode P.
    With many, those P share the work that does not depend on their direction.
    """
    transform = objective.transform(model)
    origin, axes = transform.free, objective.in_coordinates(np.eye(len(transform.free)))

    def evaluate(free: AnyArray) -> tuple[AnyArray, AnyArray]:
        candidate = transform.rebuild(free)
        terms = objective.each_with("terms", candidate, draws)
        return terms.reshape(-1, terms.shape[-1]), objective.prior(candidate)

    def total(free: AnyArray) -> tuple[AnyArray, PyTree]:
        return _total(values := evaluate(free)), values

    def along_pair(pair: tuple[AnyArray, AnyArray]) -> PyTree:
        (values, slopes), (_, curvatures) = jax.jvp(
            lambda free: jax.jvp(evaluate, (free,), (pair[0],)), (origin,), (pair[1],)
        )
        return values, slopes, _total(curvatures)

    def along_axis(axis: AnyArray) -> PyTree:
        (_, values), (column, slopes) = jax.jvp(jax.grad(total, has_aux=True), (origin,), (axis,))
        return values, slopes, column if objective.basis is None else column @ objective.basis

    def by_columns() -> PyTree:
        score, along, (terms, prior) = jax.linearize(
            jax.grad(total, has_aux=True), origin, has_aux=True
        )
        moves = jnp.asarray(axes, float)
        hessian = jax.lax.fori_loop(
            0, len(moves) * with_hessian, lambda i, a: a.at[i].set(along(moves[i])), 0 * moves
        )
        if objective.basis is not None:
            score, hessian = score @ objective.basis, hessian @ objective.basis
        return (terms[None], [prior]), (jnp.zeros((len(score), 1, 1)), score), hessian

    point, (rows, columns) = locate(model, objective.held), np.triu_indices(len(axes))
    if objective.basis is not None:
        point = point._replace(jacobian=point.jacobian @ objective.basis)
    if has_many(objective, model):
        return point, by_columns()
    if len(axes) <= objective.method.most_forward:
        return point, jax.lax.map(along_pair, (axes[rows], axes[columns]))
    return point, jax.lax.map(along_axis, axes)


def _total(values: tuple[AnyArray, AnyArray]) -> AnyArray:
    terms, prior = values
    return jnp.sum(terms) / terms.shape[1] + prior


@functools.cache
def _pair_numbers(size: int) -> np.ndarray:
    """Where the pair i, j comes in `triu_indices`."""
    low, high = np.sort(np.indices((size, size), np.int32), axis=0)
    return low * size - low * (low + 1) // 2 + high


def _assembled(
    size: int, values: Any, slopes: Any, curvatures: AnyArray
) -> tuple[Any, Any, AnyArray]:
    """From the rows of `_derivatives`: the values, their P slopes, and the Hessian."""
    first = values[0][0], values[1][0]
    if curvatures.ndim == 2:
        return first, slopes, (curvatures + curvatures.T) / 2
    place = _pair_numbers(size)
    return first, [a[place.diagonal()] for a in slopes], curvatures[place]
