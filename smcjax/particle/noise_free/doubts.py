"""For a posterior that may not be log-concave: the trial of the proposal, and other modes."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax.core.linalg import diagonal, half_log_det, matmul, solve_upper
from smcjax.core.model import Model
from smcjax.core.program import program
from smcjax.core.series import Series, over_series
from smcjax.core.steps import Step
from smcjax.core.types import select
from smcjax.gaussian import noise
from smcjax.gaussian.chain import Path, has_concave_observations
from smcjax.gaussian.disturbances import Disturbances, Point, Rule
from smcjax.particle import choice, modes
from smcjax.particle.noise_free.proposal import Guide, Steered


@program
def is_concave(model: Model, series: Series) -> Array:
    """Whether the observations seem log-concave, in a series or in every one of a stack.

    Such states have many components, so two slanted lines stand in for all the axes.
    """

    def of_series(one: Series, _: None) -> Array:
        mean, cov = noise.moments(Step.of(model, one, 0), None)
        scales = jnp.sqrt(diagonal(cov))
        slants = np.random.default_rng(0).uniform(0.5, 1, len(mean)) * (-1) ** np.outer(
            [0, 1], range(len(mean))
        )
        return has_concave_observations(
            Path(model, one), mean, jnp.where(scales > 0, scales, 1) * slants
        )

    return over_series(of_series, series, None).all()


@program
def after_trial(
    rule: Rule, is_sound: Array, model: Model, series: Series, key: Array, size: int
) -> tuple[Guide, Array]:
    """The rule or, if it has lost, one that sees no later observation. It may see its own."""
    path, sees = Disturbances(model, series), choice.has_exact_quadratics(Step.of(model, series, 0))
    shares = jnp.array([sees, False])
    ours = Guide(rule, jnp.ones(2, bool))
    theirs = Guide(path.chain(select(is_sound, rule.point, path.origin), shares=shares), shares)

    def proposal(is_ours: Array) -> Steered:
        return Steered.by(path, select(is_ours, ours.rule, theirs.rule))

    lost = ~is_sound | choice.loses(proposal, model, series, key, size)
    lost &= not any(path.form.is_diffuse)  # nothing else can draw from a flat prior
    return select(lost, theirs, ours), lost


@program
def missed(model: Model, series: Series, rule: Rule, key: Array) -> Array:
    """`(T,)` where the rule's mode has a rival, among those that paths of the prior lead to."""
    path, size = Disturbances(model, series), rule.z.shape[1]

    def climb(z: Array) -> tuple[Point, Array]:
        other, fit = path.maximize(tolerance=1e-3, start=Point(rule.psi.centre, z))
        return other.point, fit + jax.vmap(half_log_det)(other.links.shrinkage)

    def squared_lengths(own: Rule, previous: Array, d: Array, w: Array) -> tuple[Array, Array]:
        """Of the whole departure at a step, and of the ε that the rule would need for it."""
        noise = solve_upper(own.links.shrinkage, w + matmul(own.strain, previous))
        return jnp.sum(d * matmul(own.psi.curvature, d) + w**2), jnp.sum(noise**2)

    def is_rival(other: Point, its_mass: Array) -> Array:
        d, w = other.x - rule.psi.centre, other.z - rule.z
        lengths = jax.vmap(squared_lengths)(rule, jnp.roll(d, 1, axis=0), d, w)
        return modes.is_rival(*lengths, its_mass - mass)

    def from_prior(t: Array) -> Array:
        z = jax.random.normal(jax.random.fold_in(key, t), (modes.NUM_STARTS, size))
        return z * series.is_real(t)

    mass = path.log_terms(rule)[0] + jax.vmap(half_log_det)(rule.links.shrinkage)
    others = jax.lax.map(climb, jax.vmap(from_prior, out_axes=1)(jnp.arange(series.num_steps)))
    return jax.vmap(is_rival)(*others).any(axis=0) & Path(model, series).is_real
