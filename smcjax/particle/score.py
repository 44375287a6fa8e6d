"""Posterior draws whose log-densities have the log-likelihood's derivatives.

Fisher's and Louis's identities hold for any latent variable from which the path follows. With
the path itself, most of the information is missing information, and its noise swamps the rest.
So where the Laplace chain describes the posterior, the latent variable is the chain's noise ε:

    term(θ) = log p(x, y; θ) + log |dx / dε|,    x = chain(θ) applied to ε

The chain need not be right. If it is, every draw has the same term: the log-likelihood.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.leaves import named_leaves, with_leaves, with_named
from smcjax.core.linalg import half_log_det
from smcjax.core.model import Model
from smcjax.core.program import program
from smcjax.core.record import Record, static
from smcjax.core.series import Series
from smcjax.core.smoothness import has_derivatives
from smcjax.core.steps import Step, log_joint_terms
from smcjax.core.tracing import by_shape, depends_on, zeros
from smcjax.core.traits import Traits, example_step, traits
from smcjax.core.types import PyTree, epsilon, is_float, select
from smcjax.gaussian.chain import Chain, Path
from smcjax.gaussian.marginals import flatten

_COARSEST = 0.02  # rounding error, as a share of the largest deviation


class Draws(NamedTuple):
    """
    Attributes:
        latent: the paths, with leaves `(T, M, ...)`, or with a `centre` their `(T, D, M)` noise.
        centre: `(T, D)` the path around which the chain is built.
        length: that of the series or, if the chain is of no use, 0. Beyond it, x = centre + ε.
    """

    latent: PyTree
    centre: Array | None = None
    length: Any = None


@program
def as_draws(model: Model, series: Series, paths: PyTree, chain: Chain | None) -> Draws:
    """Without the `chain` at the mode, one is built around the mean of the paths."""
    path = Path(model, series)
    if not _can_follow_chain(path.traits):
        return Draws(paths)
    flat = jax.vmap(jax.vmap(flatten, out_axes=1))(paths)
    chain = chain or path.chain(flat.mean(axis=2))
    centre = chain.psi.centre
    noise = select(path.is_real, chain.noise(flat - centre[..., None]), 0)
    log_joint = log_joint_terms(model, series, paths, may_stay=True).sum(axis=0)
    helps = jnp.less(*jnp.stack([log_joint + jnp.sum(noise**2, (0, 1)) / 2, log_joint]).var(1))
    length = series.num_steps if series.length is None else series.length
    # An unused chain is built around a draw, where no NaN can reach the gradient.
    return select(helps, Draws(noise, centre, length), Draws(flat - flat[..., :1], flat[..., 0], 0))


def terms(model: Model, series: Series, draws: Draws) -> Array:
    """`(M,)` one for each draw."""
    if draws.centre is None:
        return log_joint_terms(model, series, draws.latent).sum(axis=0)
    path = Path(model, series._replace(length=draws.length))
    chain = path.chain(draws.centre)
    deviations = chain.deviations(draws.latent)
    flat = draws.centre[..., None] + deviations
    log_scale = jax.vmap(lambda a: half_log_det(a.prior.factor * a.shrinkage))(chain.links)
    log_joint = log_joint_terms(model, series, path.layout.unflatten(flat.mT), may_stay=True)
    return jnp.sum(log_joint + log_scale[:, None], axis=0) + _nan_if_rounded(
        draws.centre, deviations
    )


def _nan_if_rounded(centre: Array, deviations: Array) -> Array:
    """Once rounding swallows the draws' spread, the terms rise without limit as a noise shrinks."""
    spread = abs(jax.lax.stop_gradient(deviations)).max(axis=2)
    excess = jnp.where(spread > 0, epsilon() * abs(centre) / spread - _COARSEST, 0)
    return jnp.where(jnp.any(excess.sum(axis=0) > 0), jnp.nan, 0)


def _can_follow_chain(forms: Traits) -> bool:
    is_smooth = forms.transition.is_smooth and forms.observation.is_smooth
    return forms.has_gaussian_chain and forms.initial.is_gaussian and is_smooth


def moving_edges(method: Any, model: Model, series: Series) -> frozenset[str]:
    """The leaves that move a `Delta` or the edge of a support, which the identities cannot see."""
    return _moving_edges(method, example_step(model, series.inputs))


@by_shape
def _moving_edges(method: Any, step: Step) -> frozenset[str]:
    shapes, leaves = traits(step).signature, jax.tree.leaves(step)

    def edges(step: Step) -> list[Array]:
        return method.edges(step, zeros(shapes.state), zeros(shapes.observation))

    def moves(number: int) -> bool:
        def given(value: Array) -> list[Array]:
            return edges(with_leaves(step, [*leaves[:number], value, *leaves[number + 1 :]]))

        return is_float(leaves[number]) and depends_on(given, leaves[number])

    if not edges(step):
        return frozenset()
    names = {leaf.name for number, leaf in enumerate(named_leaves(step.model)) if moves(number)}
    if step.u is not None and depends_on(lambda u: edges(step._replace(u=u)), step.u):
        names.add("inputs")
    return frozenset(names)


def without_derivatives(model: Model, series: Series, names: frozenset[str]) -> list[str]:
    """Those of these leaves in which JAX has no forward derivative of log p(x, y)."""
    return _without_derivatives(_Names(names), example_step(model, series.inputs))


class _Names(Record, kw_only=False):
    names: frozenset[str] = static()


@by_shape
def _without_derivatives(free: _Names, step: Step) -> list[str]:
    shapes = traits(step).signature
    x, y = zeros(shapes.state), zeros(shapes.observation)

    def log_joint(values: dict[str, Array]) -> Array:
        at = step._replace(model=with_named(step.model, values), y=y)
        return at.log_initial(x) + at.log_transition(x, x) + at.log_observation(x)

    values = {a.name: a.value for a in named_leaves(step.model) if a.name in free.names}
    if has_derivatives(log_joint, values, twice=False):
        return []
    return [name for name in values if not has_derivatives(log_joint, {name: values[name]}, False)]


def refusal(names: list[str]) -> str:
    return (
        f"{', '.join(names)} moves a Delta or the edge of a support, where particles cannot "
        f"estimate the score"
    )
