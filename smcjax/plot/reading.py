"""What the figures read from a result, as NumPy arrays by name."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax.core.labels import Labels, components
from smcjax.core.posterior import Posterior, Source, Stacked
from smcjax.core.record import suggest
from smcjax.core.steps import Step, signature
from smcjax.core.types import PyTree, is_float, take
from smcjax.gaussian.marginals import Layout, flatten
from smcjax.learn.result import Fit
from smcjax.plot.axes import TimeAxis

MOST_DRAWN = 6
_MOST_REGIMES = 20


def one_posterior(result: Any) -> Posterior:
    posterior = result.posterior if isinstance(result, Fit) else result
    is_many = isinstance(posterior, Posterior) and posterior.log_likelihood.ndim > 0
    if is_many or isinstance(posterior, Stacked):
        raise several_series("fit.posterior" if isinstance(result, Fit) else "result")
    if not isinstance(posterior, Posterior):
        raise TypeError(
            f"result is a {type(result).__name__}. Pass one Fit, or what smc.filter or smc.smooth "
            f"returns."
        )
    return posterior


def several_series(name: str) -> TypeError:
    return TypeError(f"This result has several series. Draw one at a time, such as {name}[0].")


def time_axis(posterior: Posterior, times: Any) -> TimeAxis:
    times = posterior._labels.index if times is None else times
    return TimeAxis.of(times, posterior._source.series.num_steps)


def of_states(tree: PyTree) -> dict[str, np.ndarray]:
    return _titled(components(tree), "state")


def of_channels(tree: PyTree, labels: Labels) -> dict[str, np.ndarray]:
    parts = components(tree, labels.columns)
    if labels.columns and len(parts) == 1:
        return {str(name): values for name, values in parts.items()}
    return _titled(parts, "observed" if labels.name is None else str(labels.name))


def _titled(parts: Mapping[Hashable, np.ndarray], stem: str) -> dict[str, np.ndarray]:
    if list(parts) == [0]:
        return {stem: parts[0]}
    is_numbered = list(parts) == list(range(len(parts)))
    return {f"{stem}[{name}]" if is_numbered else str(name): a for name, a in parts.items()}


def choose(wanted: Any, names: Iterable[str], argument: str = "component") -> list[str]:
    """The names that a name, a position or a list of them selects. `x` selects every `x[i]`."""
    names = list(names)
    if wanted is None:
        return names[:MOST_DRAWN]
    if isinstance(wanted, list | tuple) and wanted:
        return [name for one in wanted for name in choose(one, names, argument)]
    found = [name for name in names if name == str(wanted) or name.startswith(f"{wanted}[")]
    if not found and isinstance(wanted, int | np.integer) and -len(names) <= wanted < len(names):
        return [names[wanted]]
    if not found:
        raise ValueError(
            f"{argument} is {wanted!r}, which is unknown. {suggest(str(wanted), names)}"
        )
    return found


def measured(
    posterior: Posterior, means: Mapping[str, np.ndarray], channels: Mapping[str, np.ndarray]
) -> dict[str, list[str]]:
    """For each component of the state, the channels that can share an axis with it.

    Their expected value moves one for one with it, and their range meets its own.
    """
    steps = np.flatnonzero(np.isfinite(np.array(list(means.values()))).all(axis=0))
    slopes = _slopes(posterior._source, posterior.mean, steps[[0, -1]]) if len(steps) else None
    if slopes is None:
        return {name: [] for name in means}
    is_direct = np.all(np.abs(np.asarray(slopes) - 1) < 1e-6, axis=0)
    return {
        name: [
            channel
            for (channel, y), direct in zip(channels.items(), column, strict=True)
            if direct and np.any(y >= np.nanmin(x)) and np.any(y <= np.nanmax(x))
        ]
        for (name, x), column in zip(means.items(), is_direct.T, strict=True)
    }


@jax.jit
def _slopes(source: Source, means: PyTree, steps: Array) -> Array | None:
    """`(steps, M, D)` the derivatives of E[y | x] at the mean state, if it has a closed form."""
    as_state = signature(source.model, source.series.inputs).as_state

    def at(t: Array) -> Array | None:
        step, mean = Step.of(source.model, source.series, t), take(means, t)

        def expected(flat: Array) -> Array | None:
            moments = step.observation(as_state(Layout.of(mean).unflatten(flat)))._moments()
            return None if moments is None else flatten(moments[0])

        return jax.jacfwd(expected)(flatten(mean))

    return jax.lax.map(at, jnp.asarray(steps))


def regime_probs(posterior: Posterior, component: Any) -> tuple[str, dict[int, np.ndarray]]:
    """The name of a whole-numbered component, and the probability of each of its values."""
    states: Any = posterior._states
    whole = {}
    if hasattr(states, "points"):
        rows = jax.tree.map(
            lambda a: np.reshape(a, (-1, *a.shape[2:])), jax.device_get(states.points)
        )
        whole = {name: a for name, a in of_states(rows).items() if not is_float(a)}
    if not whole:
        raise ValueError("No part of this state is discrete. Draw it with smc.plot.states.")
    name, *others = choose(0 if component is None else component, whole)
    if others:
        raise ValueError(f"component is {component!r}, which is several. Choose one, as {name!r}.")
    weights = np.asarray(posterior._blank(states.weights))
    points = whole[name].reshape(weights.shape)
    values = np.unique(points if hasattr(type(posterior), "probs") else points[weights > 0])
    if len(values) > _MOST_REGIMES:
        raise ValueError(
            f"{name} takes {len(values)} values, too many to tell apart by colour. Draw it with "
            f"smc.plot.states."
        )
    return name, {int(value): np.sum(weights * (points == value), axis=1) for value in values}
