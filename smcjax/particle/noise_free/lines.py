"""Ancestral lines, for a state with a part that the noise does not renew.

Resampling copies particles, and only noise parts the copies. So a fixed seasonal or a regression
effect is soon left with one value, while the weights look well. Where the noise does not renew the
state, the particles of one line therefore count as one.
"""

import dataclasses
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax.core.evaluation import evaluate
from smcjax.core.influence import IN_ANY_WAY, influenced
from smcjax.core.linalg import matmul
from smcjax.core.model import Model
from smcjax.core.program import program, staged
from smcjax.core.series import Series
from smcjax.core.steps import Step
from smcjax.core.tracing import by_shape, zeros
from smcjax.core.traits import example_step, traits
from smcjax.core.transform import FixedMask
from smcjax.core.types import PyTree, is_float
from smcjax.gaussian.marginals import flatten
from smcjax.gaussian.twist import is_semidefinite
from smcjax.gaussian.update import predict_cov
from smcjax.particle import choice, quality
from smcjax.particle.options import way_to_disturbances
from smcjax.particle.verbs import ParticleMethod, Run
from smcjax.particle.weights import ParticleSet, sum_by

_HORIZON, _LEAST_RENEWED = 16, 0.1  # steps, and the share of every variance that their noise gives
_LONGEST_FIT = 128


class Lines(NamedTuple):
    """Each particle's ancestor when the state was last renewed, and the noise since then."""

    origin: Array
    noise_cov: Array | None = None


@dataclasses.dataclass(frozen=True, repr=False)
class CountingLines(ParticleMethod):
    """The ordinary filter, which has also collapsed when few lines are left.

    Attributes:
        _counts: false if the moves have noise in every part, so that there is no need.
    """

    _counts: bool = dataclasses.field(default=True, init=False, repr=False)

    def check(self, model: Model, series: Series) -> None:
        super().check(model, series)
        self.check_history(model, series)

    def check_fit(self, model: Model, series: Series, held: FixedMask) -> None:
        super().check_fit(model, series, held)
        step = example_step(model, series.one().inputs)
        is_default = (self.num_particles, self.proposal, self.smoother) == (None, "auto", "auto")
        if is_default and not choice.proposes(model) and series.num_steps > _LONGEST_FIT:
            warnings.warn(
                f"Over more than {_LONGEST_FIT} steps, these particles lose the part of "
                f"{type(model).__name__}'s state that no noise renews. {way_to_disturbances(step)} "
                f"To try them anyway, pass method=smc.Particles(16384).",
                stacklevel=6,
            )

    def collapse_remedy(self, model: Model, series: Series) -> str:
        way = way_to_disturbances(example_step(model, series.one().inputs))
        return f"No noise renews a part of the state, so it needs many more particles. {way}"

    @staged
    def estimate(self, model: Model, series: Series, key: Any) -> tuple[Array, PyTree]:
        run = self._run(model, series, key, ahead=True)
        return run.log_likelihood, _collapsed(run, series)

    def stream(self, belief: ParticleSet | None, step: Step, key: Any) -> tuple[ParticleSet, Array]:
        after, term = super().stream(belief, step, key)
        lines = self._followed(belief, after, step) if self._counts else None
        return after._replace(lines=lines), term

    def stream_collapsed(self, belief: ParticleSet) -> Array:
        if not self._counts:
            return super().stream_collapsed(belief)
        count = effective_lines(belief.lines.origin, jnp.exp(belief.log_weights))
        return super().stream_collapsed(belief) | quality.is_collapsed(count, self.size)

    def _followed(self, before: ParticleSet | None, after: ParticleSet, step: Step) -> Lines:
        return Lines(after.ancestors if before is None else before.lines.origin[after.ancestors])

    def _run(self, model: Model, series: Series, key: Array, ahead: bool) -> Run:
        run = super()._run(model, series, key, ahead)
        return run._replace(history=_counted(run.history)) if self._counts else run


@program
def _collapsed(run: Run, series: Series) -> Array:
    return run.collapsed(series)


@program
def _counted(history: ParticleSet) -> ParticleSet:
    def advance(origin: Array, after: ParticleSet) -> tuple[Array, Array]:
        origin = origin[after.ancestors]
        return origin, effective_lines(origin, jnp.exp(after.log_weights))

    own = jnp.arange(history.ancestors.shape[1], dtype=jnp.int32)
    counts = jax.lax.scan(advance, own, history._replace(particles=None))[1]
    ess, guide_ess = (jnp.minimum(a, counts) for a in (history.ess, history.guide_ess))
    return history._replace(ess=ess, guide_ess=guide_ess)


def effective_lines(lines: Array, weights: Array) -> Array:
    """The effective sample size, if particles of the same line count as one."""
    return 1 / jnp.sum(sum_by(lines, weights) ** 2)


def mean_and_spread(x: Array, log_weights: Array) -> tuple[Array, Array]:
    """Of `(N, D)` particles, from their deviations, so that a constant has no spread at all."""
    weights = jnp.exp(log_weights)
    mean = x[0] + matmul((x - x[0]).T, weights)
    return mean, matmul(weights * (x - mean).T, x - mean)


def renews(noise_cov: Array, cov: Array) -> Array:
    """Whether this noise is a fair share of the state's spread, in every direction."""
    return is_semidefinite(noise_cov - _LEAST_RENEWED * cov)


def accumulated(matrix: Array, noise_cov: Array) -> Array:
    """The covariance that the noise builds up over the horizon, or twice the state's size."""
    for _ in range(int(np.ceil(np.log2(max(_HORIZON, 2 * len(matrix)))))):
        matrix, noise_cov = matmul(matrix, matrix), predict_cov(noise_cov, matrix, noise_cov)
    return noise_cov


def has_fixed_part(step: Step) -> bool:
    """Whether a real component keeps the randomness of the first state, and no noise reaches it."""
    has_delta = not (traits(step).transition.has_density or traits(step).signature.is_simulated)
    return has_delta and _has_fixed_part(step.model, step.u)


@by_shape
def _has_fixed_part(model: Model, u: PyTree) -> bool:
    x = zeros(traits(Step(model, jnp.asarray(0), None, u)).signature.state)
    leaves = jax.tree.leaves(x)
    is_real = np.concatenate([np.full(a.size, is_float(a)) for a in leaves])

    def draws(given: PyTree, model: Model, u: PyTree) -> Array:
        step, (x, key) = Step(model, jnp.asarray(0), None, u), given
        both = step.initial().sample(key), step.transition(x).sample(key)
        return jnp.stack(list(map(flatten, both))) * 2  # so that an unknown mark counts in full

    def marked(marks: PyTree) -> Array:
        return influenced(draws, marks, (x, jax.random.key(0)), model, u)

    trace = jax.make_jaxpr(marked)(jax.tree.map(lambda a: np.zeros(np.shape(a), np.int8), (x, 0)))
    cuts = np.cumsum([a.size for a in leaves])[:-1]

    def reached(sources: np.ndarray, with_noise: bool) -> np.ndarray:
        """`(2, D)` the components of the first state and of the next that these flow into."""
        parts = [a.reshape(b.shape) for a, b in zip(np.split(sources, cuts), leaves, strict=True)]
        return evaluate(trace, [IN_ANY_WAY * np.asarray(a, np.int8) for a in (*parts, with_noise)])[
            0
        ]

    random, noisy = reached(np.zeros_like(is_real), with_noise=True)
    while (more := reached(noisy, with_noise=True)[1] & ~noisy).any():
        noisy = noisy | more
    random = random & is_real & ~noisy
    for _ in range(np.sum(~noisy) * random.any()):  # a lag forgets it within so many steps
        random = reached(random, with_noise=False)[1] & ~noisy
    return bool(np.any(random & is_real))
