"""Several fits of the same data, side by side."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from scipy import special

from smcjax.core.series import Series
from smcjax.core.steps import Step
from smcjax.core.table import Table
from smcjax.core.tracing import by_shape
from smcjax.core.traits import example_step
from smcjax.core.types import PyTree
from smcjax.dist import Diffuse
from smcjax.learn.result import Fit


def compare(fits: Mapping[Hashable, Fit] | Sequence[Fit]) -> Table:
    """The log-likelihoods and information criteria of a list or dict of fits, lowest AIC first."""
    named: dict[Any, Fit] = dict(
        fits if isinstance(fits, Mapping) else enumerate(fits if isinstance(fits, Sequence) else ())
    )
    if not named or not all(isinstance(one, Fit) for one in named.values()):
        raise TypeError("compare takes results of smc.fit. Pass a list of them, or a dict by name.")
    if not isinstance(fits, Mapping):
        named = {f"{i}: {type(one.model).__name__}": one for i, one in named.items()}
    _check_comparable(named)
    names = sorted(named, key=lambda name: np.nan_to_num(named[name].aic, nan=np.inf))
    titles = "log_likelihood log_likelihood_error num_parameters aic bic"
    columns = {a: np.array([getattr(named[name], a) for name in names]) for a in titles.split()}
    excess, errors = columns["aic"] - columns["aic"][0], columns["log_likelihood_error"]
    columns |= {
        "delta_aic": excess,
        "delta_aic_error": np.append(0, 2 * np.hypot(errors[1:], errors[0])),
        "weight": special.softmax(-np.nan_to_num(excess, nan=np.inf) / 2),
        "status": np.array([named[name]._status.value for name in names]),
    }
    notes = []
    for name in names:
        objective = named[name]._state._objective
        if objective.method.approximation:
            notes.append(f"{name}: {objective.method.approximation}")
        if objective.log_prior is not None:
            notes.append(f"{name}: it is at a posterior mode, where the criteria do not hold.")
        if not named[name].converged:
            notes.append(f"{name}: its likelihood may not be the maximum. {named[name].status}")
    return Table(tuple(names), columns, tuple(notes))


def _check_comparable(named: dict[Any, Fit]) -> None:
    (first, one), *others = named.items()
    for name, other in others:
        y, z = (_observed(a._state._objective.series) for a in (one, other))
        if y.shape != z.shape or not np.allclose(y, z, 1e-6, 0, equal_nan=True):
            raise ValueError(
                f"{first!r} and {name!r} are fits of different data, so their likelihoods cannot "
                f"be compared. Fit both to the same y, on the same scale and with the same gaps."
            )
        if one.num_observations != other.num_observations:
            counts = f"{one.num_observations} and {other.num_observations} observations"
            raise _conditional(first, name, f"have likelihoods of {counts}")
        if (own := _num_diffuse(one)) != (theirs := _num_diffuse(other)):
            raise _conditional(first, name, f"have {own} and {theirs} diffuse states")


def _conditional(first: Any, second: Any, found: str) -> ValueError:
    return ValueError(
        f"{first!r} and {second!r} {found}. Each likelihood is then conditional on another part of "
        f"the data, and their difference depends on the units. Compare their scores from "
        f"smc.rolling_forecast instead."
    )


def _observed(series: Series) -> np.ndarray:
    """The values of the real steps, with a column for each channel."""
    leading, y = 1 + series.is_stack, jax.tree.leaves(jax.device_get(series.y))
    table = np.concatenate([a.reshape(*a.shape[:leading], -1) for a in y], axis=-1)
    lengths = series.num_steps if series.length is None else np.asarray(series.length)[..., None]
    return table[np.arange(series.num_steps) < lengths]


def _num_diffuse(fit: Fit) -> int:
    step = example_step(fit.model, fit._state._objective.series.one().inputs)
    return _count_diffuse(step.model, step.u)


@by_shape
def _count_diffuse(model: Any, u: PyTree) -> int:
    initial = Step(model, jax.numpy.asarray(0), None, u).initial()
    parts = jax.tree.leaves(initial, lambda a: isinstance(a, Diffuse))
    return sum(sum(a.where or a.loc.size * [1]) for a in parts if isinstance(a, Diffuse))
