"""Whether a model's noise leaves part of its state alone, found without compiling anything.

A `Delta` shows in the model's form. A zero scale or a singular covariance is a matter of values, so
those are traced once and evaluated in NumPy, with arbitrary numbers for whatever is not known.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax.core.evaluation import arguments_read, evaluate
from smcjax.core.leaves import named_leaves
from smcjax.core.model import Model
from smcjax.core.series import Series
from smcjax.core.steps import Step, step_shapes
from smcjax.core.tracing import by_shape
from smcjax.core.traits import traits
from smcjax.core.types import PyTree, epsilon, is_concrete, is_float
from smcjax.dist import Normal
from smcjax.gaussian.marginals import Layout
from smcjax.gaussian.noise import covariance, parts_of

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
    inputs = series.inputs
    if series.is_stack:
        inputs = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), inputs)
    given = [(leaf.value, int(leaf.per_step)) for leaf in named_leaves(model)]
    given += [(a, 1 + series.is_stack) for a in jax.tree.leaves(series.inputs)]

    def at(t: int, spreads: _Spreads) -> bool:
        known = {n: _row(*given[n], t) for n in spreads.reads if is_concrete(given[n][0])}
        if all(a.ndim < 2 and a.all() for a in known.values()):  # as good as arbitrary
            return spreads.is_singular
        return _is_singular(spreads.trace, known)

    return NoiseFree(*map(at, (0, 1), _spreads(*step_shapes(model, inputs))))


def _row(array: Any, num_axes: int, t: int) -> np.ndarray:
    """Step t if there is a leading axis, and of the first series if there are two."""
    rows = np.asarray(array)[max(num_axes - 1, 0) * (0,)]
    return np.asarray(rows[min(t, len(rows) - 1)] if num_axes else rows)


def _is_singular(trace: Any, known: dict[int, np.ndarray]) -> bool:
    def lacks_rank(spread: np.ndarray) -> bool:
        scales = spread if spread.ndim == 1 else np.sqrt(abs(np.diag(spread)))
        if spread.ndim == 1 or not (scales.all() and np.isfinite(spread).all()):
            return not scales.all()
        sizes = np.linalg.svd(spread.astype(float) / scales / scales[:, None], compute_uv=False)
        return bool(sizes[-1] < _ROUNDING * epsilon())

    return any(map(lacks_rank, evaluate(trace, list(map(known.get, range(len(trace.in_avals)))))))


@by_shape
def _spreads(model: Model, u: PyTree) -> tuple[_Spreads, _Spreads]:
    """For the first state, and for a later one."""
    forms = traits(Step(model, jnp.asarray(0), None, u))
    layout = Layout.of(forms.signature.state)

    def of(is_first: bool) -> _Spreads:
        def spreads(model: Model, u: PyTree, flat: Array) -> list[Array] | None:
            step, x = Step(model, jnp.asarray(0), None, u), layout.unflatten(flat)
            parts = parts_of(step.prior(None if is_first else x), x)
            found: Any = [a.scale.ravel() if type(a) is Normal else covariance(a) for a in parts]
            return None if any(a is None for a in found) else found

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
