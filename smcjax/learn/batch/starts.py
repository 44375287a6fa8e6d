"""From the `model` argument of `fit_batch` to each series' starts."""

import concurrent.futures
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from smcjax.core import batched
from smcjax.core.leaves import check_values
from smcjax.core.model import Model
from smcjax.core.platform import num_cores, with_settings
from smcjax.core.series import position
from smcjax.core.steps import describe_shapes
from smcjax.core.tracing import layout
from smcjax.core.transform import Fixed, FixedMask, resolve_fixed
from smcjax.core.types import PyTree, take
from smcjax.learn.batch.data import Data
from smcjax.learn.starts import as_list, as_start
from smcjax.learn.status import Status, Verdict, without_signal

_BLOCK, _STEPS = 1024, 2**15  # models that are checked, and steps that are searched, at once

Starts = tuple[Model, ...] | Verdict
"""A series' starting models or, if it has none, its status."""


def starts_of_each(model: Any, data: Data, names: tuple[Any, ...] | None) -> list[Starts]:
    starts: list[Starts]
    if isinstance(model, Mapping):
        starts = _from_mapping(model, names, len(data))
    elif callable(model) and not isinstance(model, type | Model):
        found = _at_once(model, data)
        starts = [found.get(i) or _from_function(model, data, i) for i in range(len(data))]
    else:
        starts = [_checked(model)] * len(data)
    models = [one for own in starts if not isinstance(own, Verdict) for one in own]
    if not models:
        raise ValueError(f"No series has a start. For the first, the status is: {starts[0]}")
    wanted = layout(models[0])
    for other in {id(one): one for one in models}.values():
        if layout(other) != wanted:
            raise ValueError(
                f"The starts differ in class, configuration or shape: {_described(models[0])} and "
                f"{_described(other)}. Fit each kind of model in a batch of its own."
            )
    return starts


def stacked_models(models: Sequence[Model]) -> Model:
    """The model of each current series, with `Batched` leaves unless it is the same for all."""
    return models[0] if len(set(map(id, models))) == 1 else batched.stacked(models)


def held_in_all(starts: Sequence[Starts], fixed: Fixed) -> FixedMask:
    """What is held in the first start. Raises if any has a bad value, or cannot be fitted from."""
    every = (one for own in starts if not isinstance(own, Verdict) for one in own)
    models = list({id(one): one for one in every}.values())

    def check(model: Model) -> None:
        check_values(model)
        resolve_fixed(model, fixed)

    for begin in range(0, len(models), _BLOCK):
        with batched.batch(len(block := models[begin : begin + _BLOCK])):
            batched.by_agreement(check, batched.stacked(block))
    return resolve_fixed(models[0], fixed)


def refusal(error: Exception) -> Verdict:
    return Verdict(Status.REFUSED, str(error))


def _checked(given: Any) -> tuple[Model, ...]:
    """The values are checked later, all at once."""
    return tuple(map(as_start, as_list(given)))


def _from_mapping(given: Mapping[Any, Any], names: Any, count: int) -> list[Starts]:
    known = {name: i for i, name in enumerate(names or ())}  # a search would be quadratic
    found = {
        known[which] if which in known else position(which, names, count): own
        for which, own in given.items()
    }
    for i in set(range(count)) - set(found):
        raise ValueError(
            f"model has no start for series {names[i] if names else i!r}. Give an entry for each."
        )
    return [_checked(found[i]) for i in range(count)]


def _at_once(function: Any, data: Data) -> dict[int, Starts]:
    """The starts that a `partial` of one of the library's functions finds on whole arrays."""
    is_own = isinstance(function, functools.partial) and hasattr(function.func, "takes_batches")
    if not is_own or data.stack.inputs is not None:
        return {}

    def of_series(y: PyTree, length: Any) -> Model:
        return function(take(y, slice(length)))

    def of_block(positions: np.ndarray) -> dict[int, Starts]:
        found: dict[int, Starts] = {}
        with batched.batch(len(positions)):
            y, lengths = jax.tree.map(
                batched.Batched, take((data.stack.y, data.lengths), positions)
            )
            for places, model in batched.by_agreement(of_series, y, lengths, otherwise=ValueError):
                with batched.only(places):
                    own = enumerate(positions[places].tolist() if model else ())
                    found |= {position: (batched.row(model, i),) for i, position in own}
        return found

    blocks = np.array_split(data.order, min(-(-data.lengths.sum() // _STEPS), len(data)))
    with concurrent.futures.ThreadPoolExecutor(num_cores()) as pool:
        return {i: own for a in pool.map(with_settings(of_block), blocks) for i, own in a.items()}


def _from_function(function: Any, data: Data, position: int) -> Starts:
    series = data.own(position)
    y, inputs = jax.tree.map(lambda a: a.copy(), series[:2])
    try:
        given = function(y) if inputs is None else function(y, inputs)
    except ValueError as error:
        return without_signal(series) or refusal(error)
    return _checked(given)


def _described(model: Model) -> str:
    return str(describe_shapes(model))
