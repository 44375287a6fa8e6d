"""A fit in a saved file: what it found, and the problem that it solved.

The optimiser's memory is left out, so `resume` begins afresh from the fitted model.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smcjax.core.inputs import check_rounding, with_stand_ins
from smcjax.core.labels import Labels
from smcjax.core.leaves import named_leaves
from smcjax.core.method import Method
from smcjax.core.model import Model
from smcjax.core.series import Series
from smcjax.core.transform import FixedMask, entries, entry_names, with_entries
from smcjax.core.types import PyTree, take
from smcjax.io.indexes import read_labels, write_labels
from smcjax.io.registry import SETTINGS, class_in, name_in
from smcjax.io.values import Reader, Writer, from_label, is_plain, label
from smcjax.learn.default import choose_optimizer
from smcjax.learn.gradient import Gradient
from smcjax.learn.objective import Objective, Optimizer, Outcome
from smcjax.learn.result import Fit
from smcjax.learn.row import Row
from smcjax.learn.state import FitState
from smcjax.learn.status import Verdict
from smcjax.particle.engine import Particles
from smcjax.particle.verbs import ParticleMethod

_MOST_GROWTH = 1000  # parameters that a class may have gained since it was saved
_FACTS = "log_likelihood log_likelihood_error converged status num_parameters num_observations"


def write_fit(writer: Writer, fit: Fit, place: str) -> dict[str, Any]:
    """Everything but the model."""
    state, objective = fit._state, fit._state._objective
    arrays = {
        "covariance": fit.covariance,
        "monte_carlo_variance": fit._row.monte_carlo_variance,
        "fixed": fit._is_held(),
        "history": fit.history,
        "parameter_history": fit._row.parameter_history,
    }
    key = None
    if state._key is not None:
        words = np.asarray(jax.random.key_data(state._key)).tolist()
        key = {"generator": str(jax.random.key_impl(state._key)), "words": words}
    return {
        **{name: writer.node(getattr(fit, name)) for name in _FACTS.split()},
        **{name: writer.array(array, f"{place}/{name}") for name, array in arrays.items()},
        "names": list(fit.parameter_names),
        "notes": list(fit._notes),
        "description": fit._method,
        "iteration": int(state.iteration),
        "method": _write_method(writer, objective.method),
        "optimizer": _write_optimizer(writer, state),
        "has_prior": objective.log_prior is not None,
        "key": key,
        "data": _write_data(writer, objective.series, fit._labels, f"{place}/data"),
    }


def read_fit(reader: Reader, node: dict[str, Any], model: Model) -> Fit:
    names, saved = entry_names(model), {name: i for i, name in enumerate(node["names"])}
    if lost := sorted(saved.keys() - names):
        raise TypeError(
            f"The file has an estimate of {lost[0]}, which {type(model).__name__} no longer fits. "
            f"Load it with the class as it was when it was saved."
        )
    if len(names) > reader.array(node["covariance"]).size ** 0.5 + _MOST_GROWTH:
        raise IndexError("the covariance is too small for the model")
    order = np.array([saved.get(name, -1) for name in names])

    def by_name(title: str, otherwise: Any) -> np.ndarray:
        """A class may have reordered its fields since, or gained one, which counts as fixed."""
        return np.where(order >= 0, reader.array(node[title])[..., order], otherwise)

    is_held = with_entries(model, by_name("fixed", True))
    pairs = zip(named_leaves(model), jax.tree.leaves(is_held), strict=True)
    series, labels = _read_data(reader, node["data"], model)
    objective = Objective(
        series=series,
        method=_read_method(reader, node["method"], model, series),
        held=FixedMask.of({a.name: np.asarray(mask, bool) | (not a.fitted) for a, mask in pairs}),
        log_prior=_unsaved_prior if node["has_prior"] else None,
    )
    facts = {name: reader.value(node[name]) for name in _FACTS.split()}
    state = FitState(
        model=model,
        log_likelihood=np.asarray(facts["log_likelihood"], float),
        iteration=np.asarray(node["iteration"]),
        _outcome=np.asarray(Outcome.SETTLED),
        _measured=model,
        _memory=None,
        _objective=objective,
        _optimizer=_read_optimizer(reader, node["optimizer"]),
        _key=node["key"] and _read_key(**node["key"]),
    )
    row = Row(
        Verdict.read(facts["status"]),
        estimates=np.asarray(entries(model)),
        covariance=np.where(order[:, None] >= 0, by_name("covariance", 0)[order], 0),
        monte_carlo_variance=by_name("monte_carlo_variance", 0),
        history=reader.array(node["history"]),
        parameter_history=by_name("parameter_history", entries(model)),
    )
    return Fit(
        model=model,
        parameter_names=tuple(names),
        covariance=row.covariance,
        history=row.history,
        parameter_history=with_entries(model, row.parameter_history, keep=True),
        _row=row,
        _method=node["description"],
        _notes=tuple(node["notes"]),
        _state=state,
        _labels=labels,
        **facts,
    )


def _read_key(generator: str, words: list[int]) -> jax.Array:
    return jax.random.wrap_key_data(jnp.asarray(np.array(words, np.uint32)), impl=generator)


def _write_data(writer: Writer, series: Series, labels: Labels, place: str) -> dict[str, Any]:
    y, inputs, lengths, unknown = jax.device_get(series)
    if unknown is not None:
        inputs = jax.tree.map(
            lambda a, m: np.where(m, np.nan, a) if m.any() else a, inputs, unknown
        )
    if series.is_stack:
        y, inputs = take((y, inputs), (slice(None), slice(lengths.max())))
    elif lengths is not None:
        (y, inputs), lengths = take((y, inputs), slice(int(lengths))), None
    members = [labels] if lengths is None else map(labels.member, range(len(lengths)))
    return {
        "y": writer.node(_in_plain_containers(y, "y"), f"{place}/y"),
        "inputs": writer.node(_in_plain_containers(inputs, "inputs"), f"{place}/inputs"),
        "lengths": None if lengths is None else writer.array(lengths, f"{place}/lengths"),
        "names": label(labels.names),
        "labels": [write_labels(writer, one, f"{place}/{i}") for i, one in enumerate(members)],
    }


def _in_plain_containers(tree: PyTree, name: str) -> PyTree:
    def is_other(node: Any) -> bool:
        is_named = isinstance(node, tuple) and name == "inputs"  # only y's class has to match
        return not (is_named or node is None or type(node) in (dict, list, tuple))

    for node in jax.tree.leaves(tree, is_other):
        if not isinstance(node, np.ndarray):
            raise TypeError(
                f"The fit's {name} has a {type(node).__name__}, which is code that a file cannot "
                f"hold. Keep the data in dicts and arrays, or save fit.model alone."
            )
    return tree


def _read_data(reader: Reader, node: dict[str, Any], model: Model) -> tuple[Series, Labels]:
    parts = (reader.value(node[name]) for name in ("y", "inputs", "lengths"))
    series = Series(*parts)
    with jax.enable_x64(True):
        saved = Reader(reader.arrays).value(node["inputs"])
    check_rounding(model, series._replace(inputs=saved))
    series = jax.tree.map(jnp.asarray, with_stand_ins(model, series))
    members = tuple(read_labels(reader, one, series.num_steps) for one in node["labels"])
    if series.length is None:
        return series, members[0]
    return series, Labels(names=from_label(node["names"]), lengths=series.length, members=members)


def _write_setting(writer: Writer, cls: type, setting: Any) -> dict[str, Any] | None:
    """A method or an optimiser by its public arguments, if they are all plain."""
    fields = {f.name: getattr(setting, f.name) for f in dataclasses.fields(cls) if f.init}
    if not all(map(is_plain, fields.values())):
        return None
    return {
        "class": name_in(SETTINGS, cls),
        "fields": {n: writer.node(a) for n, a in fields.items()},
    }


def _read_setting(reader: Reader, node: dict[str, Any]) -> Any:
    fields = {name: reader.value(value) for name, value in node["fields"].items()}
    return class_in(SETTINGS, node["class"])(**fields)


def _write_method(writer: Writer, method: Method) -> dict[str, Any]:
    is_own = type(method).__module__.partition(".")[0] == "smcjax"
    public = next((cls for cls in type(method).__mro__ if name_in(SETTINGS, cls)), None)
    public = Particles if isinstance(method, ParticleMethod) else public
    node = _write_setting(writer, public, method) if public and is_own else None
    if node is None:
        raise TypeError(f"The fit's method, {method!r}, cannot be saved. Save fit.model alone.")
    if isinstance(method, ParticleMethod):
        node |= {
            "automatic_particles": method._automatic,
            "tries_proposals": not method._skips_trial,
        }
    return node


def _read_method(reader: Reader, node: dict[str, Any], model: Model, series: Series) -> Method:
    method = _read_setting(reader, node).specialized(model).adapted(model, series)
    if isinstance(method, ParticleMethod):
        size, tries = node["automatic_particles"], node["tries_proposals"]
        return method._with(_automatic=size, _skips_trial=not tries)
    return method


def _write_optimizer(writer: Writer, state: FitState) -> Any:
    """What the default chooses is private, and is chosen again on `resume`."""
    optimizer = state._optimizer
    if name_in(SETTINGS, type(optimizer)):
        return _write_setting(writer, type(optimizer), optimizer) or "optax"
    if isinstance(optimizer, Gradient):
        is_default = optimizer == choose_optimizer(None, state._objective, state.model)
        return "default" if is_default else "optax"
    return "optax" if isinstance(optimizer, _UnsavedOptimizer) else "default"


def _read_optimizer(reader: Reader, node: Any) -> Any:
    if isinstance(node, str):
        return None if node == "default" else _UnsavedOptimizer()
    return _read_setting(reader, node)


@dataclasses.dataclass(frozen=True)
class _UnsavedOptimizer(Optimizer):
    def init(self, objective: Objective, model: Model) -> PyTree:
        raise _unsaved("an optax optimiser", "optimizer")


def _unsaved_prior(model: Model) -> jax.Array:
    raise _unsaved("a log_prior", "log_prior")


def _unsaved(what: str, argument: str) -> ValueError:
    return ValueError(
        f"This fit used {what}, which is code, and so was not saved with it. Go on from it with "
        f"smc.fit(fit.model, y, {argument}=...)."
    )
