"""A model that is linear and Gaussian given the discrete parts of its state: the regime."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from smcjax.core.model import Model
from smcjax.core.past import with_past
from smcjax.core.record import param
from smcjax.core.series import Series
from smcjax.core.steps import Step
from smcjax.core.tracing import by_shape, depends_on
from smcjax.core.types import PyTree, take
from smcjax.dist import Joint
from smcjax.gaussian.structure import as_gaussian, structure, tangent
from smcjax.gaussian.system import Affine
from smcjax.particle.rao_blackwell.parts import Known, Parts


def move(parts: Parts, before: Known | None, regime: Known) -> Affine:
    return _affine(parts, lambda rest: _integrated(parts, before, regime, rest))


def observation(parts: Parts, regime: Known) -> Affine:
    return _affine(parts, lambda rest: parts.step.observation(regime | rest))


class Given(Model):
    """The linear-Gaussian model along one path of regimes."""

    inner: Any
    before: Known = param(per_step=True)
    regime: Known = param(per_step=True)

    @staticmethod
    def of(model: Model, path: Known) -> "Given":
        before = jax.tree.map(lambda a: jnp.roll(a, 1, axis=0), path)
        return Given._unflatten((), (model, before, path))

    def initial(self, u: PyTree) -> Joint:
        return _integrated(self._parts(u), None, self.regime, None)

    def transition(self, x: PyTree, u: PyTree) -> Joint:
        return _integrated(self._parts(u), self.before, self.regime, x)

    def observation(self, x: PyTree, u: PyTree) -> Any:
        return self.inner.observation(self.regime | x, u)

    def _parts(self, u: PyTree) -> Parts:
        return Parts.switching(Step(self.inner, jnp.asarray(0), None, u))


@by_shape
def obstacle(model: Model, series: Series) -> str | None:
    """Why the model is not of this kind, if it is not."""
    model = with_past(model, series)
    parts = Parts.switching(Step.of(model, series, 0))
    if parts.partition.obstacle:
        return parts.partition.obstacle
    regime, rest = take(parts.outcomes, 0), parts.layout.unflatten(jnp.zeros(parts.layout.size))
    if depends_on(lambda rest: parts.log_prob(regime, regime, rest), rest):
        return "its regime depends on the continuous state"
    path = take(parts.outcomes, jnp.zeros(series.num_steps, int))
    found = structure(Given.of(model, path), series)
    return found.not_gaussian or found.not_linear


def _integrated(parts: Parts, before: Known | None, regime: Known, rest: PyTree) -> Joint:
    each = parts.each(before, parts.state(regime), rest)
    return Joint(**{name: part for name, part in each if name not in regime})


def _affine(parts: Parts, given: Callable[[PyTree], Any]) -> Affine:
    origin = jnp.zeros(parts.layout.size)
    return tangent(lambda flat: as_gaussian(given(parts.layout.unflatten(flat)))[:2], origin)
