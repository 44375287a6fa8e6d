"""Several starts for one fit: a model's own, and the choice among their results."""

import math
from collections.abc import Container, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from smcjax.core.batched import Batched, is_batched
from smcjax.core.checks import check_model
from smcjax.core.control import on_device, on_host
from smcjax.core.leaves import check_values, named_leaves, with_leaves, with_named
from smcjax.core.model import Model
from smcjax.core.past import check_past
from smcjax.core.series import Series
from smcjax.core.transform import FixedMask
from smcjax.core.types import PyTree, take
from smcjax.learn.status import Status, without_signal
from smcjax.learn.task import OptimizationResult

SAME_MAXIMUM = 0.1  # nats


def as_list(model: Any) -> list[Any]:
    given = list(model) if isinstance(model, list | tuple) else [model]
    if not given:
        raise ValueError("model is an empty list. Pass a model, or a list of starting models.")
    return given


class SelfStarting(Model):
    """A ready-made model, whose starts pool the series of a panel and allow for what is held."""

    _ignores_padding: ClassVar[bool] = False
    """Whether gaps at the end change no start, so that a batch need not divide by length."""

    def starting_points(self, y: np.ndarray, inputs: PyTree) -> list[Self]:
        """The models that `fit` starts from, at the level and scale of the observed steps."""
        return self._pooled_starts(y[None], take(inputs, None), held=())

    def _pooled_starts(self, y: np.ndarray, inputs: PyTree, held: Container[str]) -> list[Self]:
        if np.isnan(y).all():
            return [self]
        starts = self._starting_values(on_host(y, float), inputs, held)
        return [with_named(on_host(self), values) for values in starts]

    def _starting_values(
        self, y: np.ndarray, inputs: PyTree, held: Container[str]
    ) -> list[dict[str, Any]]:
        """For each start, the fields that change. The data have the series on their first axis."""
        raise NotImplementedError


def starting_points(model: Any, series: Series, held: FixedMask) -> list[Model]:
    """The model's own starts, with what is held left as it was.

    A user's `starting_points` is given the series that has the most observations.
    """
    if not hasattr(model, "starting_points"):
        return [model]
    y, inputs, lengths = on_host(series[:3])
    if not series.is_stack:
        y, inputs, lengths = take((y, inputs, lengths), None)
        lengths = np.array([series.num_steps]) if lengths is None else lengths
    if type(model).starting_points is SelfStarting.starting_points:
        end = None if model._ignores_padding and is_batched(y) else lengths.max()
        whole = held.keys() - held.free_names
        models = model._pooled_starts(*take((y, inputs), np.s_[:, :end]), whole)
    elif without_signal(series):
        return [model]
    else:
        model, y, inputs = jax.tree.map(_plain, (model, y, inputs))
        model = on_device(model)
        counts = sum(np.isfinite(a).reshape(len(a), -1).sum(axis=1) for a in jax.tree.leaves(y))
        fullest = np.argmax(counts)
        own = take((y, inputs), np.s_[fullest, : lengths[fullest]])
        if not (models := list(model.starting_points(*own))):
            raise ValueError(
                f"{type(model).__name__}.starting_points returned no model. Return at least one, "
                f"such as [self]."
            )
    is_any_held = any(mask.any() for mask in held.values())
    return [_restore(held, one, model) if is_any_held else one for one in map(_checked, models)]


def as_start(model: Any) -> Model:
    """As `check_model` without its values, and NumPy arrays of the right type stay on the host."""
    working, leaves = jnp.result_type(float), jax.tree.leaves(model)
    is_ready = all(isinstance(a, np.ndarray | Batched) and a.dtype == working for a in leaves)
    if not (isinstance(model, Model) and is_ready):
        return check_model(model, with_values=False)
    check_past(model)
    return model


def best_of(results: Sequence[OptimizationResult]) -> tuple[int, int]:
    """Which result is the best, and how many reached the same height."""
    merits = [_merit(result) for result in results]
    best = merits.index(max(merits))
    return best, sum(abs(value - merits[best][1]) < SAME_MAXIMUM for _, value in merits)


def agreement(num_agreed: int, num_starts: int) -> str:
    return f"{num_agreed} of {num_starts} starts reached this maximum."


def _checked(model: Any) -> Model:
    check_values(model := as_start(model))
    return model


def _plain(array: Any) -> Any:
    """A user's code gets plain arrays, and so one series of a batch at a time."""
    return np.asarray(array) if isinstance(array, Batched) else array


def _merit(result: OptimizationResult) -> tuple[bool, float]:
    """A start that stalled may be climbing an unbounded likelihood, so any other beats it."""
    value = result.value
    is_sound = math.isfinite(value) and result.verdict.status is not Status.STALLED
    return is_sound, value if math.isfinite(value) else -math.inf


def _restore(held: FixedMask, new: Model, old: Model) -> Model:
    """Fixed entries can break the constraint of a new array, which then stays as it was."""
    pairs = zip(named_leaves(held.restore(new, old)), jax.tree.leaves(old), strict=True)
    return with_leaves(old, [a.value if a.constraint.holds(a.value, np) else b for a, b in pairs])
