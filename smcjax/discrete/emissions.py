"""One state's distribution, out of a distribution whose arguments have the states first."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.distribution import Distribution, as_distribution, inside_support
from smcjax.core.record import Record
from smcjax.core.types import PyTree, take
from smcjax.dist import Categorical, Joint, MultivariateNormal


def of_state(emissions: Any, state: Array, num_states: int) -> Any:
    if isinstance(emissions, Joint):
        parts = {name: emissions[name] for name, _ in emissions._order}
        return Joint(**{name: _part(part, state, num_states) for name, part in parts.items()})
    if not isinstance(emissions, Distribution):
        return _ForeignRow(all_states=emissions, state=state)
    check_rows(emissions, num_states)
    rows = [a[state] if by_state else a for _, a, by_state in _arguments(emissions)]
    return jax.tree.unflatten(jax.tree.structure(emissions), rows)


def _part(part: Any, state: Array, num_states: int) -> Any:
    if hasattr(part, "log_prob"):
        return of_state(part, state, num_states)
    function: Callable[..., Any] = part
    return functools.wraps(function)(lambda **given: of_state(function(**given), state, num_states))


def _arguments(emissions: Distribution) -> Iterator[tuple[str, Array, bool]]:
    """Each array's name and value, and whether it has more axes than one state's argument needs."""
    for path, value in jax.tree.leaves_with_path(emissions):
        name = path[0].name
        if isinstance(emissions, MultivariateNormal):
            yield name, value, value.ndim > (2 if name == "cov" else 1)
        else:
            yield name, value, value.ndim > isinstance(emissions, Categorical)


def check_rows(emissions: Distribution, num_states: int) -> None:
    for name, value, by_state in _arguments(emissions):
        if by_state and len(value) != num_states:
            raise ValueError(
                f"The emissions' {name} has shape {value.shape}, but there are {num_states} "
                f"states. Give it one row for each state."
            )


def check_shapes(emissions: Any, num_states: int) -> None:
    """Raise unless every array that should have the states first does."""
    if isinstance(emissions, Joint):
        for part in emissions._plain.values():
            check_shapes(part, num_states)
    elif isinstance(emissions, Distribution):
        check_rows(emissions, num_states)
    else:
        draw = jax.eval_shape(as_distribution(emissions).sample, jax.random.key(0))
        if any(a.shape[:1] != (num_states,) for a in jax.tree.leaves(draw)):
            raise ValueError(
                f"A draw of the emissions has shape {jax.tree.map(jnp.shape, draw)}, but there are "
                f"{num_states} states. Give the distribution a first batch axis of that size."
            )


class _ForeignRow(Record):
    """Another library's distribution cannot be sliced, so its results are."""

    all_states: Any
    state: Array

    def sample(self, key: Array) -> PyTree:
        return take(self.all_states.sample(key), self.state)

    def log_prob(self, y: PyTree) -> Array:
        return take(inside_support(self.all_states, y), self.state)
