"""Which proposal runs, judged from the model's form and, for the Laplace one, by a trial."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax.core.control import cond, on_host
from smcjax.core.model import Model
from smcjax.core.padding import padded_model, padded_series
from smcjax.core.program import is_abstract, now, program
from smcjax.core.series import Series
from smcjax.core.steps import Step
from smcjax.core.traits import example_step, traits
from smcjax.core.types import PyTree, select
from smcjax.gaussian import chain
from smcjax.gaussian.chain import Approximation, Chain, Path, approximate
from smcjax.gaussian.twist import Quadratic
from smcjax.particle import modes
from smcjax.particle.filter import Filter
from smcjax.particle.keys import split, stage_keys
from smcjax.particle.optimal import Optimal, partition
from smcjax.particle.proposals import Own, Proposal, Twisted

PROPOSALS = (
    "auto",
    "bootstrap",
    "model",
    "optimal",
    "laplace",
    "disturbance",
    "rao-blackwell",
    "mixture-kalman",
)
_PILOTS, _FEWEST_IN_PILOT, _MOST_IN_PILOT = 4, 32, 256


class Choice(NamedTuple):
    """
    Attributes:
        fallback: the name of what runs in the proposal's place if it `lost` its trial.
        chain: the Laplace approximation, if there is one.
        is_log_concave: whether the posterior is known to have no mode but the chain's.
    """

    proposal: Proposal
    fallback: str
    lost: Any
    chain: Chain | None = None
    is_log_concave: Any = np.True_

    @staticmethod
    def of(proposal: Proposal) -> "Choice":
        return Choice(proposal, proposal.name, np.False_)


def check(name: str, step: Step, marginal: bool) -> None:
    """Raise if the model cannot have the proposal of this name."""
    how, owner = partition(step), type(step.model).__name__
    needs = {
        "model": (_has_own(step.model), "a method `proposal(self, x, y, u)`"),
        "laplace": (
            traits(step).has_gaussian_chain,
            "a Gaussian transition, a first state with a known mean and variance, and forward "
            "derivatives in the state",
        ),
        "optimal": (
            _is_complete(step) if marginal else how.helps,
            f"a state with {'only ' * marginal}small discrete parts or Gaussian ones in which the "
            f"observation is affine and Gaussian",
        ),
    }
    is_met, need = needs.get(name, (True, ""))
    if not is_met:
        raise ValueError(f'proposal="{name}" needs {need}, which {owner} lacks. Use "auto".')


def names(name: str, step: Step) -> tuple[str, str]:
    """The proposal that `choose` gives when it may look ahead, and its fallback."""
    if _is_laplace(name, step):
        return Twisted.name, Optimal.name if has_exact_quadratics(step) else Proposal.name
    chosen = "model" if _previews(name, step.model) else local(name, step, False).name
    return chosen, chosen


def local(name: str, step: Step, marginal: bool) -> Proposal:
    """The best proposal allowed by `name` that reads no later observation."""
    has_own = _has_own(step.model) and not hasattr(step.model, "preview")
    if has_own and name in ("auto", "model"):
        return Own()
    can_be_optimal = _is_complete(step) if marginal else partition(step).helps
    if can_be_optimal and name in ("auto", "optimal"):
        return Optimal()
    return Own(proposes=False) if not hasattr(step.model, "preview") else Proposal()


def choose(
    name: str, model: Any, series: Series, key: Array, size: int, marginal: bool, ahead: bool
) -> Choice:
    """`ahead` says whether an automatic choice may read later observations. It can be staged."""
    step = example_step(model, series.inputs)
    if ahead or name != "auto":
        if _previews(name, model):
            return Choice.of(Own(preview=_preview(model, series)))
        if _is_laplace(name, step):
            form = traits(step).transition
            is_exact = has_exact_quadratics(step) and form.is_affine and form.is_smooth
            needs_trial = not (name == "laplace" or is_exact)
            psi, lost, found = _twist(model, series, key, pilot_size(size) if needs_trial else None)
            return Choice(
                Twisted(psi=psi), names(name, step)[1], lost, found.chain, found.is_log_concave
            )
    return Choice.of(local(name, step, marginal))


def missed_modes(chosen: Choice, model: Model, series: Series, key: Array) -> Array:
    """`(T,)` where a Laplace proposal leaves out a mode. It can be staged.

    With exact quadratics the fallback copes with sharp data, so the trial has already shown that.
    """
    nowhere: Any = np.zeros(series.num_steps, bool)
    found, is_doubtful = chosen.chain, False
    if found is None or has_exact_quadratics(example_step(model, series.inputs)):
        return nowhere
    if not is_abstract(chosen):
        lost, is_concave = on_host((chosen.lost, chosen.is_log_concave))
        is_doubtful = ~(lost | is_concave)
    return cond(is_doubtful, lambda: modes.missed(model, series, found, key), lambda: nowhere)


def can_redo(name: str, step: Step) -> bool:
    """Whether the filter is free to mend a collapse by block sampling."""
    return name == "auto" and _is_laplace(name, step)


def is_log_concave(model: Model, series: Series) -> bool:
    """Whether no trial would run for this concrete model, in any of the series."""
    return bool(now(lambda: chain.is_log_concave(padded_model(model), padded_series(series))))


@program
def _preview(model: Any, series: Series) -> PyTree:
    return model.preview(series.y, series.inputs)


def _previews(name: str, model: Model) -> bool:
    return hasattr(model, "preview") and name in ("auto", "model")


def _is_laplace(name: str, step: Step) -> bool:
    is_free = name == "auto" and not proposes(step.model)
    return name == "laplace" or (is_free and traits(step).has_gaussian_chain)


def has_exact_quadratics(step: Step) -> bool:
    return traits(step).observation.is_affine and traits(step).observation.is_smooth


def _twist(
    model: Model, series: Series, key: Array, pilot_size: int | None
) -> tuple[Quadratic, Array, Approximation]:
    """ψ, whether it is the fallback's, and its origin. Either ψ runs in the same filter."""
    found, is_doubtful = approximate(model, series), False
    if not is_abstract(found):
        is_sound, is_concave = on_host((found.is_sound, found.is_log_concave))
        is_doubtful = ~(is_sound & (is_concave | (pilot_size is None)))
    psi, lost = cond(
        is_doubtful,
        lambda: _after_trial(found, model, series, key, pilot_size),
        lambda: (found.psi, np.False_),
    )
    return psi, lost, found


@program
def _after_trial(
    found: Approximation, model: Model, series: Series, key: Array, size: int | None
) -> tuple[Quadratic, Array]:
    if has_exact_quadratics(Step.of(model, series, 0)):
        fallback = Path(model, series).observations(found.mode)
    else:
        fallback = Quadratic(found.mode, *map(jnp.zeros_like, found.psi[1:]))

    def proposal(is_twisted: Array) -> Proposal:
        return Twisted(psi=select(is_twisted, found.psi, fallback))

    lost = ~found.is_sound
    if size is not None:
        lost |= ~found.is_log_concave & loses(proposal, model, series, key, size)
    return select(lost, fallback, found.psi), lost


def pilot_size(size: int) -> int:
    return min(max(size // 16, _FEWEST_IN_PILOT), _MOST_IN_PILOT)


def loses(
    proposal: Callable[[Array], Proposal], model: Model, series: Series, key: Array, size: int
) -> Array:
    """Whether `proposal(True)` is no better than `proposal(False)` in pilot filters of this size.

    A log-likelihood estimate is too low by half its variance, so the higher one is better.
    """

    def pilot(is_twisted: Array, key: Array) -> Array:
        filter = Filter(proposal(is_twisted), size, "systematic", threshold=1.0)
        return filter.run(model, series, key, lambda after: after.increment).sum()

    is_twisted, keys = jnp.arange(2 * _PILOTS) < _PILOTS, split(stage_keys(key)[1], 2 * _PILOTS)
    estimates = jax.vmap(pilot)(is_twisted, keys).reshape(2, -1)
    ours, theirs = estimates.mean(axis=1) - estimates.std(axis=1)
    is_better = (ours > theirs) | (jnp.isfinite(ours) & jnp.isnan(theirs))
    return jnp.isnan(estimates[1]).any() | ~is_better


def proposes(model: Model) -> bool:
    return _has_own(model) or hasattr(model, "preview")


def _has_own(model: Model) -> bool:
    return hasattr(model, "proposal") or hasattr(model, "initial_proposal")


def _is_complete(step: Step) -> bool:
    """Whether the optimal proposal has a density: at the first step, it may be the prior's."""
    first = partition(step, first=True)
    return not partition(step).drawn and not (first.drawn and first.helps)
