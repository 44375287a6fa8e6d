"""`save` and `load`. `docs/saving.md` describes the format."""

import dataclasses
import json
import re
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smcjax.core.files import FilePath, read_archive, write_archive
from smcjax.core.model import Model
from smcjax.core.types import is_concrete
from smcjax.io.fits import read_fit, write_fit
from smcjax.io.registry import RECORDS, name_in
from smcjax.io.values import Reader, Writer, from_label, label, wrong_class
from smcjax.learn.batch import Fits
from smcjax.learn.result import Fit

_FORMAT, _VERSION = "smcjax", 1
_DOUBLE = "Call jax.config.update('jax_enable_x64', True) before loading it."


def save(path: FilePath, fit_or_model: Any) -> None:
    """Write a model, a fit or a batch of fits to one `.npz` file at exactly this path.

    A fit's data go with it. An old file is replaced only once the new one is whole.
    """
    writer = Writer()
    write = _write_batch if isinstance(fit_or_model, Fits) else _write_one
    header = {"format": _FORMAT, "version": _VERSION, **write(writer, fit_or_model)}
    write_archive(path, header, writer.arrays)


def load(path: FilePath, like: Model | None = None) -> Any:
    """What `save` wrote. A file holds no code, and none that it names is imported.

    Args:
        like: for a model of your own class, or one that holds functions, an instance to take
            that code from. Its parameter values are not used.
    """
    if like is not None and not isinstance(like, Model):
        kind = (
            f"the class {like.__name__}" if isinstance(like, type) else f"a {type(like).__name__}"
        )
        raise TypeError(f"like is {kind}. Pass an instance of the model's class.")
    header, arrays = read_archive(path, _FORMAT, _VERSION)
    reader = Reader(arrays)
    try:
        _check_references(header)
        found = (_read_batch if "batch" in header else _read_one)(reader, header, like)
    except (KeyError, IndexError, RecursionError) as error:
        raise ValueError(f"{path} is incomplete ({error!r}). Write it anew with save.") from error
    except ValueError as error:
        if not reader.rounded:
            raise
        raise ValueError(f"{path} needs double precision. {_DOUBLE}") from error
    if reader.rounded:
        warnings.warn(
            f"{path} was saved in float64, and {reader.rounded[0]} is rounded to float32 here"
            f"{', among others' * (len(reader.rounded) > 1)}. {_DOUBLE}",
            stacklevel=2,
        )
    return found


def _check_references(header: dict[str, Any]) -> None:
    """Each use of an array is a copy, so many uses of one could fill the memory."""
    names = re.findall(r'"array": ("(?:[^"\\]|\\.)*")', json.dumps(header))
    if len(set(names)) < len(names):
        raise KeyError("an array is used twice")


def _write_one(writer: Writer, value: Any, folder: str = "") -> dict[str, Any]:
    model = value.model if isinstance(value, Fit) else value
    if not isinstance(model, Model):
        kind = "class" if isinstance(model, type) else type(model).__name__
        raise TypeError(
            f"save takes a path and then a model or a Fit, but got a {kind}. Pass one of those, "
            f"or what fit_batch returns."
        )
    if not is_concrete(model):
        raise TypeError("save reads the model's values. Call it outside jit, vmap and grad.")
    node = {"model": writer.node(jax.tree.map(np.asarray, model), f"{folder}model")}
    try:
        with jax.enable_x64(True):  # never write a model that would not load
            Reader(writer.arrays).value(node["model"], model)
    except ValueError:
        if value is model or value.converged:
            raise
        node["is_valid"] = False  # as when a series of a batch was refused, and has NaN
    return node | {"fit": write_fit(writer, value, f"{folder}fit")} if value is not model else node


def _read_one(reader: Reader, node: dict[str, Any], like: Model | None) -> Any:
    name = node["model"].get("class")
    if like is not None and name and name != name_in(RECORDS, type(like)):
        raise wrong_class(name, like, "model")
    reader = dataclasses.replace(reader, checks=node.get("is_valid", True))
    model = reader.value(node["model"]) if like is None else reader.value(node["model"], like)
    if not reader.checks:
        model = jax.tree.map(jnp.asarray, model)
    return read_fit(reader, node["fit"], model) if "fit" in node else model


def _write_batch(writer: Writer, fits: Fits) -> dict[str, Any]:
    batch = {
        "members": [_write_one(writer, fit, f"{i}/") for i, fit in enumerate(fits)],
        "names": label(fits.names),
        "shared": list(fits.shared),
        "num_starts": fits.num_starts.tolist(),
        "num_agreed": fits.num_agreed.tolist(),
    }
    return {"batch": batch}


def _read_batch(reader: Reader, header: dict[str, Any], like: Model | None) -> Fits:
    node = header["batch"]
    fits = [_read_one(reader, member, like) for member in node["members"]]
    columns = "model std_errors covariance log_likelihood log_likelihood_error converged"
    stacked = {
        name: jax.tree.map(lambda *rows: np.array(rows), *(getattr(fit, name) for fit in fits))
        for name in [*columns.split(), "num_parameters", "num_observations"]
    }
    return Fits(
        status=tuple(fit.status for fit in fits),
        num_iterations=np.array([len(fit.history) for fit in fits]),
        num_starts=np.array(node["num_starts"]),
        num_agreed=np.array(node["num_agreed"]),
        names=from_label(node["names"]),
        parameter_names=fits[0].parameter_names,
        shared=tuple(node["shared"]),
        _statuses=tuple(fit._status for fit in fits),
        _member=fits.__getitem__,
        **stacked,
    )
