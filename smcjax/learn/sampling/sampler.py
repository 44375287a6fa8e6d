"""Adaptive importance sampling of the parameters.

    w = p(y | θ) p(θ) / q(θ),    evidence = E_q[w]

The likelihood may be an unbiased estimate (Tran and others, 2014). The proposal q starts at the
posterior's modes and is refitted to its own weighted draws, tempered while few carry the weight.
The result comes only from new draws of the final q, so the adaptation cannot bias it.
Their number depends on their weights, which costs a bias of order 1 / n, as normalising does.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import Array
from scipy import special
from tqdm import tqdm

from smcjax.core.checks import check_count, check_key
from smcjax.core.memory import check_fits, num_bytes
from smcjax.core.method import Method
from smcjax.core.model import Model
from smcjax.core.transform import Fixed
from smcjax.core.types import is_concrete
from smcjax.inference import prepare
from smcjax.learn.sampling import search, verdict
from smcjax.learn.sampling.proposal import Proposal, effective_size, normalized
from smcjax.learn.sampling.result import Draws
from smcjax.learn.sampling.target import Target, Weighted
from smcjax.learn.starts import as_list

_FEWEST, _MOST_AT_ONCE, _MOST_ROUNDS, _MOST_COMPONENTS = 200, 2**13, 16, 8
_GOOD_SHARE, _LEAST_SHARE = 0.5, 0.02  # of the draws, as an effective sample size

Draw = Callable[[Proposal, int], Weighted]


def sample_parameters(
    model: Model | Sequence[Model],
    y: Any,
    log_prior: Callable[[Any], Array],
    *,
    key: Array | None = None,
    inputs: Any = None,
    method: Method | None = None,
    fixed: Fixed = (),
    num_draws: int = 2000,
    progress: bool | None = None,
) -> Draws:
    """Draws from the posterior of the parameters, and the evidence. The arguments are as in `fit`.

    Args:
        model: the starting values, or a list of starts if the posterior may have several modes.
        log_prior: a function of the model: a log-density in natural units.
        num_draws: how many to return. It samples until they are worth as many independent ones,
            and at least 200, since fewer cannot show whether the posterior is covered.
    """
    if not is_concrete((model, y, inputs, key)):
        raise TypeError("sample_parameters runs a loop on the host. Call it outside jit and vmap.")
    if not callable(log_prior):
        raise TypeError(f"log_prior is {log_prior!r}. Pass a function from a model to a number.")
    num_draws, key = check_count("num_draws", num_draws), check_key(key, "This draws at random")
    sources = [prepare(one, y, inputs, key, method) for one in as_list(model)]
    states = [state for source in sources for state in search.starts(source, fixed, log_prior)]
    size = states[0]._objective.sizes(states[0].model)[1]
    each = 2 * num_bytes(sources[0].model) + int(32 * (size + 1) / _LEAST_SHARE)
    check_fits(each * num_draws, f"At worst, num_draws={num_draws:,}", "Ask for fewer.")
    disable = None if progress is None else not progress
    with np.errstate(all="ignore"):
        target, survey = search.surveyed(states, key, progress)
        is_improper, batch = len(survey.endless) > 0, max(400, 60 * len(target.bounded))
        wanted = 1 if is_improper else max(num_draws, _FEWEST)
        with tqdm(desc="sample_parameters", unit=" draws", disable=disable, leave=False) as bar:
            draw = functools.partial(_weighted, target, bar)
            proposal = _adapted(draw, survey, batch, 1 if is_improper else _MOST_ROUNDS)
            draws = _enough(draw, proposal, max(wanted, batch), wanted)
        doubt = verdict.doubt(target, survey, draws, wanted)
        return Draws._of(target, draws, num_draws, doubt)


def _weighted(target: Target, bar: tqdm, proposal: Proposal, count: int) -> Weighted:
    """Draws from q, with w = p(y | θ) p(θ) / q(θ)."""
    parts = []
    for done in range(0, count, _MOST_AT_ONCE):
        points = proposal.sample(target.random, min(count - done, _MOST_AT_ONCE))
        parts.append(target.weighted(points, proposal.log_density(points)))
        bar.update(len(points))
    return Weighted.joined(parts)


def _adapted(draw: Draw, survey: search.Survey, batch: int, num_rounds: int) -> Proposal:
    """Every round's draws count, as from the mixture of all the rounds' proposals."""
    centres, scales, _ = map(np.array, zip(*survey.modes, strict=True))
    proposal = Proposal(np.full(len(centres), 1 / len(centres)), centres, scales)
    size, good = centres.shape[1], _GOOD_SHARE * np.exp(-min(survey.noise, search.MOST_NOISE))
    used, points, heights, best, idle = [], centres[:0], np.zeros(0), 0.0, 0
    for _ in range(num_rounds):
        used.append(proposal.defensive())
        new = draw(used[-1], batch)
        points = np.vstack([points, new.points])
        heights = np.append(heights, new.log_weights + used[-1].log_density(new.points))
        log_weights = heights - special.logsumexp([a.log_density(points) for a in used], axis=0)
        if not np.isfinite(log_weights).any():
            break
        share, power = effective_size(new.log_weights) / batch, _temper(log_weights, batch / 8)
        count, terms = len(proposal.shares), (size + 1) * (size + 2) / 2
        has_room = effective_size(power * log_weights) > 5 * (count + 1) * terms
        if share <= good and has_room and count < _MOST_COMPONENTS:
            proposal = proposal.split()
        proposal = proposal.refitted(points, normalized(power * log_weights))
        idle, best = (0 if share > 1.1 * best or power < 1 else idle + 1), max(best, share)
        if share > good or idle == 3:
            break
    return proposal.defensive()


def _temper(log_weights: np.ndarray, worth: float) -> float:
    """The power of the weights that makes them worth so many."""
    power = 1.0
    while effective_size(power * log_weights) < worth and power > 1e-3:
        power *= 0.8
    return power


def _enough(draw: Draw, proposal: Proposal, first: int, wanted: int) -> Weighted:
    """Draws that are worth so many, if that is in reach."""
    draws, most = draw(proposal, first), first / _LEAST_SHARE
    while (worth := effective_size(draws.log_weights)) < wanted and len(draws.points) < most:
        made = len(draws.points)
        total = min(1.05 * made * wanted / max(worth, 0.5), 2 * made, most)
        draws = Weighted.joined([draws, draw(proposal, int(np.ceil(total - made)))])
    return draws
