"""From a model's three methods to arrays, and whether those arrays are the whole truth."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax import dist
from smcjax.core.distribution import Distribution
from smcjax.core.leaves import at_step
from smcjax.core.model import Model
from smcjax.core.past import with_past
from smcjax.core.program import program
from smcjax.core.series import Series
from smcjax.core.smoothness import SMOOTH, has_derivatives, is_made_of
from smcjax.core.steps import Step, signature
from smcjax.core.tracing import by_shape, depends_on, has_constant_jacobian
from smcjax.core.types import PyTree, is_float, take
from smcjax.gaussian.diffuse import Directions
from smcjax.gaussian.marginals import Layout, flatten
from smcjax.gaussian.system import Affine, System

Conditional = Callable[[Array], tuple[Array, Array]]
"""From a flat state to the flat mean and the covariance of what follows from it."""


class Flat(NamedTuple):
    """A Gaussian over a flattened pytree. Where the scale `diffuse` is not 0, `cov` has zeros."""

    mean: Array
    cov: Array
    diffuse: np.ndarray


class _NotGaussianError(ValueError):
    pass


def as_gaussian(distribution: Distribution) -> Flat:
    if isinstance(distribution, dist.Diffuse):
        proper = distribution._proper()
        return Flat(proper.loc, proper.cov, distribution._scales())
    if isinstance(distribution, dist.Joint):
        if parts := distribution._independent(lambda _, part: as_gaussian(part)):
            means, covs, diffuse = zip(*(parts[name] for name in sorted(parts)), strict=True)
            return Flat(flatten(means), jax.scipy.linalg.block_diag(*covs), np.concatenate(diffuse))
        raise _NotGaussianError("a Joint whose parts depend on each other")
    if isinstance(distribution, dist.Delta):
        if not all(map(is_float, jax.tree.leaves(distribution.value))):
            raise _NotGaussianError("a Delta on whole numbers")
        mean = flatten(distribution.value)
        return Flat(mean, jnp.zeros(2 * mean.shape), np.zeros(mean.shape))
    if (moments := distribution._gaussian()) is None:
        raise _NotGaussianError(f"a {type(getattr(distribution, 'inner', distribution)).__name__}")
    return Flat(flatten(moments[0]), moments[1], np.zeros(len(moments[1])))


def conditional(step: Step, which: str, layout: Layout) -> Conditional:
    """The step's `"transition"` or `"observation"`, on flat vectors."""
    return lambda x: as_gaussian(getattr(step, which)(layout.unflatten(x)))[:2]


def tangent(function: Conditional, point: Array) -> Affine:
    """The first-order expansion of the mean at a point, with the covariance there."""

    def with_value(x: Array) -> tuple[Array, tuple[Array, Array]]:
        mean, cov = function(x)
        return mean, (mean, cov)

    matrix, (mean, cov) = jax.jacfwd(with_value, has_aux=True)(point)
    return Affine(matrix, mean - jnp.sum(matrix * point, axis=1), cov)


def no_derivatives(method: str, owner: str, remedy: str) -> str:
    return (
        f"{method} needs forward derivatives in the state, which JAX cannot take of {owner}. "
        f"Calls such as odeint, a custom_vjp or a pure_callback have none. Use method={remedy}."
    )


class Structure(NamedTuple):
    """What tracing shows of a model.

    Attributes:
        diffuse: the diffuse components of the first state.
        not_gaussian, not_linear: the reason, if there is one.
        is_blind: the state moves the observation's covariance, and not its mean.
        has_tangents: JAX can take forward derivatives in the state.
        varies: for the transition and the observation, which arrays of `Affine` change with time.
    """

    state: Layout
    observation: Layout
    diffuse: Directions = Directions()
    not_gaussian: str | None = None
    not_linear: str | None = None
    is_blind: bool = False
    has_tangents: bool = True
    varies: tuple[tuple[bool, ...], ...] = ()


def structure(model: Model, series: Series) -> Structure:
    leading = 1 + series.is_stack
    row = jax.tree.map(lambda a: jax.ShapeDtypeStruct((1, *a.shape[leading:]), a.dtype), series[1])
    return _structure(model, row)


def step_structure(step: Step) -> Structure:
    """The structure of a model whose per-step fields have been sliced already."""
    return _sliced_structure(step.model, step.u)


@program
def as_system(model: Model, series: Series) -> System:
    """The arrays of a linear model. Those that do not change with time are computed once."""
    model = with_past(model, series)
    found, t = structure(model, series), jnp.arange(series.num_steps)
    first = take(series.inputs, 0)

    def arrays(which: str, varies: tuple[bool, ...], t: Array) -> Affine:
        at = functools.partial(_arrays, model, which, found.state)
        if not any(varies):
            return at(jnp.asarray(0), first)
        t = jnp.minimum(t, last_step(series))
        axes = Affine(*(0 if changes else None for changes in varies))  # type: ignore[arg-type]
        return jax.vmap(at, out_axes=axes)(t, take(series.inputs, t))

    transition = arrays("transition", found.varies[0], t + 1)
    observation = arrays("observation", found.varies[1], t)
    return System(*_start(model, first), transition, observation, *flat_series(series))


def last_step(series: Series) -> Array | int:
    return (series.num_steps if series.length is None else series.length) - 1


def flat_series(series: Series) -> tuple[Array, Array | None]:
    """A `System`'s `y` and `moves`."""
    moves = None if series.length is None else series.is_real(jnp.arange(series.num_steps) + 1)
    return jax.vmap(flatten)(series.y), moves


@program
def _start(model: Model, u: PyTree) -> tuple[Array, Array]:
    return as_gaussian(Step(at_step(model, 0), jnp.asarray(0), None, u).initial())[:2]


@program
def _arrays(model: Model, which: str, layout: Layout, t: Array, u: PyTree) -> Affine:
    function = jax.jit(conditional(Step(at_step(model, t), t, None, u), which, layout))
    origin = jnp.zeros(layout.size)
    return Affine(jax.jacfwd(lambda x: function(x)[0])(origin), *function(origin))


@by_shape
def _sliced_structure(model: Model, u: PyTree) -> Structure:
    step, key = Step(model, jnp.asarray(0), None, u), jax.random.key(0)
    x = step.initial().sample(key)
    diffuse = Directions.of(as_gaussian(step.initial()).diffuse)
    return Structure(Layout.of(x), Layout.of(step.observation(x).sample(key)), diffuse)


@by_shape
def _structure(model: Model, inputs: PyTree) -> Structure:
    shapes, t, u = signature(model, inputs), jnp.asarray(0), take(inputs, 0)
    found = Structure(Layout.of(shapes.state), Layout.of(shapes.observation))
    step, x = Step(at_step(model, t), t, None, u), jnp.zeros(found.state.size)
    state = shapes.as_state(found.state.unflatten(x))
    for which, arguments in {
        "initial": (),
        "transition": (state,),
        "observation": (state,),
    }.items():
        try:
            diffuse = Directions.of(as_gaussian(getattr(step, which)(*arguments)).diffuse)
        except _NotGaussianError as error:
            return found._replace(not_gaussian=f"its {which} returns {error}")
        if which == "initial":
            found = found._replace(diffuse=diffuse)
        elif len(diffuse):
            return found._replace(not_gaussian=f"its {which} is Diffuse, as only initial may be")

    def changes(which: str, i: int) -> bool:
        return depends_on(lambda row: _arrays(model, which, found.state, *row)[i], (t, u))

    is_timed = u is not None or step.model is not model

    def analyse(which: str) -> Structure:
        function = jax.jit(conditional(step, which, found.state))  # traced once for all the tests
        mean, cov = (lambda x: function(x)[0]), (lambda x: function(x)[1])
        is_smooth = is_made_of(SMOOTH | {"while"}, function, x)
        own = found._replace(has_tangents=is_smooth or has_derivatives(function, x, twice=False))
        if depends_on(cov, x):
            reason = f"the covariance of its {which} depends on the state"
            return own._replace(not_linear=reason, is_blind=not depends_on(mean, x))
        if not (is_smooth and has_constant_jacobian(mean, x)):
            reason = f"the mean of its {which} is not an affine function of the state"
            return own._replace(not_linear=reason)
        return own._replace(varies=(tuple(is_timed and changes(which, i) for i in range(3)),))

    moved, seen = map(analyse, ("transition", "observation"))
    return seen._replace(
        not_linear=moved.not_linear or seen.not_linear,
        has_tangents=moved.has_tangents and seen.has_tangents,
        varies=moved.varies + seen.varies,
    )
