"""Whether a model's noise leaves part of its state alone, found without compiling anything.

A `Delta` shows in the model's form. A zero scale or a singular covariance is a matter of values, so
those are traced once and evaluated in NumPy, with arbitrary numbers for whatever is not known.
"""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax.core.distribution import Distribution
from smcjax.core.evaluation import arguments_read, evaluate
from smcjax.core.leaves import named_leaves
from smcjax.core.model import Model
from smcjax.core.series import Series
from smcjax.core.steps import Step, signature, step_shapes
from smcjax.core.tracing import by_shape
from smcjax.core.traits import example_step, traits
from smcjax.core.types import PyTree, epsilon, is_concrete, is_float
from smcjax.dist import Normal
from smcjax.gaussian.marginals import Layout
from smcjax.gaussian.noise import covariance, noise_form, parts_of

_ROUNDING = 32  # in units of ε, the most that rounding leaves of a zero eigenvalue of correlations


class NoiseFree(NamedTuple):
    """Whether a part of the first state is known or diffuse, and whether a part of a move is."""

    first: bool
    later: bool


class _Spreads(NamedTuple):
    """
    Attributes:
        is_singular: for arbitrary values.
        trace: of the scales and covariances, from the leaves of the model and of u, and a state.
        reads: the numbers of those that it needs.
    """

    is_singular: bool
    trace: Any = None
    reads: tuple[int, ...] = ()


def noise_free(model: Model, series: Series) -> NoiseFree:
    """It sees the zeros in the model's code, and those in values that are not traced."""

    def given(spreads: _Spreads, known: dict[int, np.ndarray]) -> bool:
        if all(a.ndim < 2 and a.all() for a in known.values()):  # as good as arbitrary
            return spreads.is_singular
        return _is_singular(spreads.trace, known)

    def at(t: int, spreads: _Spreads) -> bool:
        return any(given(spreads, known) for known in _known(model, series, spreads, t))

    return NoiseFree(*map(at, (0, 1), _spreads(*_shapes(model, series))))


def may_hide_zeros(model: Model, series: Series) -> bool:
    """Whether traced fields that may be 0 would then leave a part that disturbances can serve."""
    if is_concrete(model):
        return False
    leaves, shapes = named_leaves(model), _shapes(model, series)

    def at(t: int, spreads: _Spreads) -> bool:
        known = _known(model, series, spreads, t)[0]
        hidden = [n for n in spreads.reads if n < len(leaves) and n not in known]
        zeros = {
            n: np.zeros(spreads.trace.in_avals[n].shape, leaves[n].value.dtype) for n in hidden
        }
        zeros = {n: a for n, a in zeros.items() if leaves[n].constraint.holds(a, np)}
        return bool(zeros) and _is_singular(spreads.trace, known | zeros)

    step = example_step(model, series.one().inputs)
    return any(map(at, (0, 1), _spreads(*shapes))) and not noise_form(step).obstacle


def lacks_noise(model: Model, series: Series) -> Array:
    """For a model that `may_hide_zeros`: whether it does, in the first two steps of one series."""
    model, series = jax.lax.stop_gradient((model, series))
    shapes = signature(model, series.inputs).state
    x = jax.tree.map(lambda a: jnp.full(a.shape, 0.5, a.dtype), shapes)
    first, later = (Step.of(model, series, min(t, series.num_steps - 1)) for t in (0, 1))
    found: Any = _spreads_of(first.initial(), x), _spreads_of(later.transition(x), x)
    return jnp.stack([_lacks_rank(a, jnp) for a in jax.tree.leaves(found)]).any()


def _shapes(model: Model, series: Series) -> tuple[Model, PyTree]:
    inputs = series.inputs
    if series.is_stack:
        inputs = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), inputs)
    return step_shapes(model, inputs)


def _known(model: Model, series: Series, spreads: _Spreads, t: int) -> list[dict[int, np.ndarray]]:
    """The values that the spreads read: at step t, and for a move also at steps that have a 0.

    Outside `jit`, `grad` does not hide them.
    """
    given = [(leaf.value, int(leaf.per_step)) for leaf in named_leaves(model)]
    given += [(a, 1 + series.is_stack) for a in jax.tree.leaves(series.inputs)]
    values = {n: given[n][0] for n in spreads.reads}
    values = {n: a if is_concrete(a) else jax.lax.stop_gradient(a) for n, a in values.items()}
    rows = {n: _rows(np.asarray(a), given[n][1], t) for n, a in values.items() if is_concrete(a)}
    usual = {n: own[0] for n, own in rows.items()}
    return [usual, *(usual | {n: row} for n, own in rows.items() for row in own[1:])]


def _rows(array: np.ndarray, num_axes: int, t: int) -> list[np.ndarray]:
    """Step t, and for t = 1 the first move at which each entry is 0."""
    if not num_axes:
        return [array]
    stack = array if num_axes > 1 else array[None]
    moves = stack[:, min(t, stack.shape[1] - 1) : None if t else 1]
    moves = moves.reshape(len(moves) * moves.shape[1], *moves.shape[2:])
    firsts = {0, *np.ravel(np.argmax(moves == 0, axis=0)).tolist()}
    return [np.asarray(moves[i]) for i in sorted(firsts)]


def _is_singular(trace: Any, known: dict[int, np.ndarray]) -> bool:
    spreads = evaluate(trace, list(map(known.get, range(len(trace.in_avals)))))
    return any(_lacks_rank(a.astype(float), np) for a in spreads)


def _lacks_rank(spread: Any, xp: ModuleType) -> Any:
    """Of scales, or of a covariance."""
    if spread.ndim == 1:
        return ~spread.all()
    scales = xp.sqrt(abs(xp.diag(spread)))
    is_plain = scales.all() & xp.isfinite(spread).all()
    safe = xp.where(is_plain, scales, 1)
    correlations = xp.where(is_plain, spread / safe / safe[:, None], xp.eye(len(spread)))
    return ~scales.all() | (abs(xp.linalg.eigvalsh(correlations)).min() < _ROUNDING * epsilon())


def _spreads_of(prior: Distribution, x: PyTree) -> list[Array] | None:
    """The scales or the covariance of each part, if all are Gaussian."""
    parts = parts_of(prior, x)
    found: Any = [a.scale.ravel() if type(a) is Normal else covariance(a) for a in parts]
    return None if any(a is None for a in found) else found


@by_shape
def _spreads(model: Model, u: PyTree) -> tuple[_Spreads, _Spreads]:
    """For the first state, and for a later one."""
    forms = traits(Step(model, jnp.asarray(0), None, u))
    layout = Layout.of(forms.signature.state)

    def of(is_first: bool) -> _Spreads:
        def spreads(model: Model, u: PyTree, flat: Array) -> list[Array] | None:
            step, x = Step(model, jnp.asarray(0), None, u), layout.unflatten(flat)
            return _spreads_of(step.prior(None if is_first else x), x)

        form = forms.initial if is_first else forms.transition
        if not (form.has_density and form.is_proper):
            return _Spreads(True)
        trace = jax.make_jaxpr(spreads)(
            model, u, jax.ShapeDtypeStruct((layout.size,), jnp.result_type(float))
        )
        reads = tuple(n for n in arguments_read(trace) if n < len(trace.in_avals) - 1)
        return _Spreads(_is_singular(trace, {}), trace, reads)

    if not all(map(is_float, jax.tree.leaves(forms.signature.state))):
        return _Spreads(False), _Spreads(False)
    return of(is_first=True), of(is_first=False)
