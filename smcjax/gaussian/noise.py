"""A state as a function of standard normal disturbances z, which needs no density:

    x[0] = F(z[0]),    x[t] = F(x[t - 1], z[t])

z has as many components as the state. Those of a noise-free part have no effect, and those of a
diffuse part have a flat prior. So a `Delta`, a zero scale and a singular covariance are alike.
"""

import dataclasses
from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.distribution import Distribution
from smcjax.core.linalg import diagonal, inverse_sqrt, matmul
from smcjax.core.model import Model
from smcjax.core.smoothness import GUARDS, SMOOTH, is_made_of
from smcjax.core.steps import Step
from smcjax.core.tracing import by_shape, depends_on, has_constant_jacobian, zeros
from smcjax.core.traits import traits
from smcjax.core.types import PyTree, epsilon, is_float
from smcjax.dist import Delta, Diffuse, Joint, Normal
from smcjax.gaussian.marginals import Layout, flatten
from smcjax.gaussian.update import negligible

NO_DENSITY = "a part of the state that is noise-free or diffuse has no density"
_DISCRETE = (
    "a part of its state is discrete. With Gaussian observations, see the proposals "
    '"rao-blackwell" and "mixture-kalman" of smc.Particles'
)
_AS_GAUSSIAN = (
    "Write it as a smooth function of a Normal, as in "
    "Joint(e=Normal(), x=lambda e: Delta(x + jnp.sinh(e)))"
)
_NOT_SMOOTH = (
    "may have a jump or a kink in the state. Use smooth functions and densities, such as softplus "
    "for a maximum and StudentT for heavy tails"
)


@dataclasses.dataclass(frozen=True)
class NoiseForm:
    """How a model's states depend on their disturbances.

    Attributes:
        is_diffuse: for each component of the first state.
        is_affine: F is affine, in the state and in z together.
        is_additive: z moves the state in the same way wherever that is.
        obstacle: why the path cannot be written so or approximated, with a remedy.
    """

    is_diffuse: tuple[bool, ...] = ()
    is_affine: bool = False
    is_additive: bool = False
    obstacle: str | None = None


def noise_form(step: Step) -> NoiseForm:
    return _noise_form(step.model, step.u)


def disturbed(step: Step, previous: Array | None, z: Array, pivots: bool | None = None) -> Array:
    """F, on flat vectors. `previous` is `None` at the first step."""
    state = Layout.of(traits(step).signature.state).unflatten
    if pivots is None:
        pivots = previous is None or noise_form(step).is_additive
    prior = step.prior(None if previous is None else state(previous))
    return flatten(_realized(prior, state(z), pivots))


def linearized(step: Step, previous: Array | None, z: Array) -> tuple[Array, Array, Array]:
    """F, and its Jacobians in the state before and in z."""

    def twice(previous: Array | None, z: Array) -> tuple[Array, Array]:
        return 2 * (disturbed(step, previous, z),)

    factor, value = jax.jacfwd(twice, 1, has_aux=True)(previous, z)
    if previous is None:
        return value, jnp.zeros_like(factor), factor
    return value, jax.jacfwd(twice, has_aux=True)(previous, z)[0], factor


def moments(step: Step, previous: PyTree) -> tuple[Array, Array]:
    """The flat mean and covariance of a state, to first order in z."""
    origin = jnp.zeros(Layout.of(traits(step).signature.state).size)
    mean, _, factor = linearized(step, None if previous is None else flatten(previous), origin)
    return mean, matmul(factor, factor.T)


def square_root(cov: Array, pivots: bool = True) -> Array:
    """L Lᵀ = cov, with derivatives that hold for as long as the rank stays the same.

    Cholesky's own factor of v vᵀ has none where the first entry of v is 0. So this one takes the
    largest variance first if it `pivots`, and is not triangular. An indefinite matrix gives NaN.
    """
    size, variances = len(cov), jax.lax.stop_gradient(diagonal(cov))
    index = jnp.arange(size)

    def eliminate(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        rest, factor = carry
        left = diagonal(rest)
        is_open = left > size * negligible(variances)
        k = jnp.argmax(jnp.where(is_open, left, 0) if pivots else is_open)
        column = rest[k] * inverse_sqrt(left[k], ~is_open[k])
        return (rest - column[:, None] * column, factor + column[:, None] * (index == k)), None

    (rest, factor), _ = jax.lax.scan(eliminate, (cov, jnp.zeros_like(cov)), length=size)
    scale = jnp.sqrt(variances)
    is_whole = jnp.all(abs(rest) <= epsilon() ** 0.5 * scale * scale[:, None])
    return jnp.where(is_whole, factor, jnp.nan)


def refusal(what: str, step: Step) -> ValueError:
    """For a model with a noise-free or diffuse part, and an `obstacle`."""
    return ValueError(
        f"{what} cannot serve the noise-free or diffuse part of {type(step.model).__name__}, since "
        f"{noise_form(step).obstacle}."
    )


def check_stream(step: Step) -> None:
    if not traits(step).initial.is_proper:
        raise ValueError(
            "Only Kalman can start a stream from a diffuse state. Give the first state a finite "
            "variance, or pass the whole series to smc.filter."
        )


def covariance(part: Distribution) -> Array | None:
    return (part._gaussian() or (None, None))[1]


def parts_of(distribution: Distribution, x: PyTree) -> Iterator[Distribution]:
    """Those that are not a `Joint`, in the order of the flat state."""
    if not isinstance(distribution, Joint):
        yield distribution
        return
    for name, part in sorted(distribution._parts(x)):
        yield from parts_of(part, x[name])


def _realized(distribution: Distribution, z: PyTree, pivots: bool) -> PyTree:
    if isinstance(distribution, Joint):
        x: dict[str, PyTree] = {}
        for name, part in distribution._parts(x):
            x[name] = _realized(part, z[name], pivots)
        return x
    if isinstance(distribution, Delta):
        return jax.tree.map(lambda a: a.astype(float), distribution.value)
    if isinstance(distribution, Diffuse):
        flat = _realized(distribution._proper(), z.ravel(), pivots)
        return (flat + distribution._scales() * z.ravel()).reshape(z.shape)
    if type(distribution) is Normal:
        return distribution.loc + distribution._std() * z
    mean, cov = distribution._gaussian()  # type: ignore[misc]
    return Layout.of(z).unflatten(flatten(mean) + matmul(square_root(cov, pivots), flatten(z)))


@by_shape
def _noise_form(model: Model, u: PyTree) -> NoiseForm:
    step = Step(model, jnp.asarray(0), None, u)
    forms = traits(step)
    x = zeros(forms.signature.state)
    if not all(map(is_float, jax.tree.leaves(x))):
        return NoiseForm(obstacle=_DISCRETE)
    first, later = (list(parts_of(prior, x)) for prior in (step.initial(), step.transition(x)))
    for part in first + later:
        if not isinstance(part, Delta | Diffuse) and covariance(part) is None:
            name = type(getattr(part, "inner", part)).__name__
            return NoiseForm(obstacle=f"a part of its state is a {name}. {_AS_GAUSSIAN}")
    if not forms.transition.is_proper:
        return NoiseForm(
            obstacle="its transition is Diffuse, as only initial may be. Give it a Normal"
        )

    def arguments(pair: PyTree) -> PyTree:
        return step.initial()._smooth_in(pair[1]), step.transition(pair[0])._smooth_in(pair[1])

    if not is_made_of(SMOOTH | GUARDS, arguments, (x, x)):
        return NoiseForm(obstacle=f"its transition {_NOT_SMOOTH}")
    if not forms.observation.has_density:
        return NoiseForm(obstacle="its observation has no noise. If it is linear, use smc.Kalman()")
    if not forms.observation.is_smooth:
        return NoiseForm(obstacle=f"its observation's density {_NOT_SMOOTH}")

    @jax.jit  # traced once for all the tests
    def move(pair: tuple[Array, Array]) -> Array:
        return disturbed(step, *pair, pivots=False)

    def response(pair: tuple[Array, Array]) -> Array:
        return jax.jvp(lambda z: move((pair[0], z)), (pair[1],), (origin,))[1]

    origin = flatten(x)
    is_affine = has_constant_jacobian(move, (origin, origin))
    starts_affine = has_constant_jacobian(lambda z: disturbed(step, None, z), origin)
    sizes = [Layout.of(jax.eval_shape(part.sample, jax.random.key(0))).size for part in first]
    flags = (getattr(a, "where", size * [False]) for a, size in zip(first, sizes, strict=True))
    return NoiseForm(
        is_diffuse=tuple(flag for own in flags for flag in own),
        is_affine=is_affine and starts_affine,
        is_additive=is_affine or not depends_on(response, (origin, origin)),
    )
