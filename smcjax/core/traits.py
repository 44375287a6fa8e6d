"""Facts about the form of a model, found by tracing its three methods."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from smcjax.core.distribution import Distribution
from smcjax.core.model import Model
from smcjax.core.smoothness import GUARDS, KINKS, SMOOTH, has_derivatives, is_made_of
from smcjax.core.steps import Signature, Step, step_shapes, step_signature
from smcjax.core.tracing import by_shape, depends_on, has_constant_jacobian, zeros
from smcjax.core.types import PyTree, is_float


@dataclasses.dataclass(frozen=True)
class Form:
    """How one of a model's distributions depends on the state that it is given.

    Attributes:
        is_gaussian: whatever its mean and covariance depend on.
        has_fixed_noise: it is Gaussian, and its covariance does not depend on the state.
        is_affine: it has fixed noise and an affine mean, apart from any jumps.
        is_discrete: its draws are whole numbers, so its density is at most 1.
        has_density: no continuous component is known to be deterministic.
        is_smooth: its log-density is known to have no jump or kink in the state.
        is_continuous: it is known to have no jump.
        is_differentiable: JAX can take the derivatives in the state that a Gaussian
            approximation needs. It cannot through `odeint`, a `custom_vjp` or a callback.
        is_proper: no component is diffuse.
        is_simulated: a component can only be drawn.
    """

    is_gaussian: bool
    has_fixed_noise: bool
    is_affine: bool
    is_discrete: bool
    has_density: bool
    is_smooth: bool
    is_continuous: bool
    is_differentiable: bool
    is_proper: bool
    is_simulated: bool = False


@dataclasses.dataclass(frozen=True)
class Traits:
    signature: Signature
    initial: Form
    transition: Form
    observation: Form
    initial_has_moments: bool

    @property
    def has_gaussian_chain(self) -> bool:
        """Whether the states have a Laplace approximation."""
        is_real = all(map(is_float, jax.tree.leaves(self.signature.state)))
        is_gaussian = self.transition.is_gaussian and self.initial_has_moments
        return is_real and is_gaussian and self.is_differentiable

    @property
    def is_differentiable(self) -> bool:
        return self.transition.is_differentiable and self.observation.is_differentiable


def traits(step: Step) -> Traits:
    return _traits(step.model, step.u)


def example_step(model: Model, inputs: PyTree) -> Step:
    """A step with the right shapes for `traits`, which computes nothing."""
    model, u = step_shapes(model, inputs)
    return Step(model, jax.ShapeDtypeStruct((), jnp.result_type(int)), None, u)  # type: ignore[arg-type]


@by_shape
def _traits(model: Model, u: PyTree) -> Traits:
    step = Step(model, jnp.asarray(0), None, u)
    shapes = step_signature(model, u)
    x, y = zeros(shapes.state), zeros(shapes.observation)
    return Traits(
        shapes,
        form_of(lambda _: step.initial(), x, x),
        form_of(step.transition, x, x),
        form_of(step.observation, x, y),
        step.initial()._moments() is not None,
    )


def form_of(given: Callable[[PyTree], Distribution], x: PyTree, draw: PyTree) -> Form:
    """The form of `given(x)`, whose draws look like `draw`."""

    def moments(x: PyTree) -> Any:
        return given(x)._gaussian()

    example, is_real = given(x), all(map(is_float, jax.tree.leaves(x)))
    if example._is_simulated():
        unknown = dict.fromkeys((a.name for a in dataclasses.fields(Form)), False)
        return Form(**unknown | {"is_proper": example._is_proper(), "is_simulated": True})
    is_gaussian = example._gaussian() is not None
    has_fixed_noise = is_gaussian and not depends_on(lambda x: moments(x)[1], x)
    has_fixed_edges = is_real and not depends_on(lambda x: given(x)._edges(draw), x)

    def uses_only(primitives: frozenset[str]) -> bool:
        return has_fixed_edges and is_made_of(primitives, lambda x: given(x)._smooth_in(draw), x)

    is_smooth = uses_only(SMOOTH | GUARDS)
    is_differentiable = is_smooth or (
        is_real and has_derivatives(lambda x: given(x).log_prob(draw), x, not has_fixed_noise)
    )
    is_linearized = has_fixed_noise and is_differentiable
    return Form(
        is_gaussian,
        has_fixed_noise,
        is_linearized and has_constant_jacobian(lambda x: moments(x)[0], x),
        not any(map(is_float, jax.tree.leaves(draw))),
        example._has_density(),
        is_smooth,
        is_smooth or uses_only(SMOOTH | GUARDS | KINKS),
        is_differentiable,
        example._is_proper(),
    )
