"""The file from which a killed batch resumes. `docs/batch.md` describes its format."""

import hashlib
import json
import os
import re
import time
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smcjax.core.files import FilePath, check_destination, read_archive, write_archive
from smcjax.core.leaves import named_leaves
from smcjax.core.posterior import Source
from smcjax.core.series import Series
from smcjax.core.types import PyTree, take
from smcjax.discrete.hmm import HMM
from smcjax.inference import total_log_likelihood_of
from smcjax.learn.batch.columns import Columns, as_plain, from_plain, joined, row_at
from smcjax.learn.batch.hosts import Hosts
from smcjax.learn.batch.problem import Problem
from smcjax.learn.row import Row
from smcjax.learn.status import Verdict

_FORMAT, _VERSION = "smcjax-batch-checkpoint", 1
_START_RULE = 2  # a file without it has the HMM starts of another `from_data`, which cannot recur
_JOINT = "joint_"
_LEAST_SECONDS, _WORK_PER_WRITE = 2.0, 20  # so writing takes at most a twentieth of the time
_PROBED_STEPS, _PROBED_KEYS, _SAME_PROBE = 16, 16, 1e-4


class Checkpoint:
    """The first process alone reads and writes the file. With no `path`, nothing is kept."""

    def __init__(self, path: FilePath | None, problem: Problem, hosts: Hosts) -> None:
        self._path, self._problem, self._hosts = path, problem, hosts
        self._identity = {} if path is None and hosts.is_alone else identity(problem)
        self._probe: dict[str, Any] | None = None
        self._due = 0.0

    def read(self) -> tuple[Columns, dict[str, Any]]:
        """The rows so far, and what a joint fit kept beside them."""
        message: dict[str, Any] = {"identity": json.dumps(self._identity)}
        if self._path is not None and self._hosts.rank == 0:
            try:
                message |= self._contents(self._path)
            except (ValueError, OSError) as error:
                if self._hosts.is_alone:
                    raise
                message["error"] = str(error)
        first, *others = self._hosts.exchange(message)
        if "error" in first:
            raise ValueError(str(first["error"]))
        for rank, other in enumerate(others, 1):
            identities = (json.loads(str(one["identity"])) for one in (first, other))
            if difference := _difference(*identities):
                raise ValueError(
                    f"Processes 0 and {rank} differ in {difference}. Pass the same arguments, and "
                    f"the whole panel, to fit_batch in each."
                )
        joint = {a.removeprefix(_JOINT): first[a] for a in first if a.startswith(_JOINT)}
        return from_plain(first, Row), joint

    def write(
        self,
        blocks: Iterable[Columns],
        joint: Mapping[str, Any] | None = None,
        at_once: bool = False,
    ) -> None:
        """Replace the file, unless that was done only a moment ago."""
        if (
            self._path is None
            or self._hosts.rank > 0
            or not (at_once or time.monotonic() > self._due)
        ):
            return
        rows = joined(blocks)
        if not rows:
            return
        if (self._probe is None or self._problem.shared) and (probed := self._fullest(rows)):
            self._probe = {"position": probed.position, "value": repr(self._probe_of(probed))}
        began = time.monotonic()
        header = {"format": _FORMAT, "version": _VERSION, "identity": self._identity}
        arrays = as_plain(rows) | {_JOINT + name: a for name, a in (joint or {}).items()}
        write_archive(
            self._path, header | {"probe": self._probe, "start_rule": _START_RULE}, arrays
        )
        now = time.monotonic()
        self._due = now + max(_LEAST_SECONDS, _WORK_PER_WRITE * (now - began))

    def _contents(self, path: FilePath) -> dict[str, Any]:
        check_destination(path)
        if not os.path.exists(path):
            return {}
        header, columns = read_archive(path, _FORMAT, _VERSION)
        if missing := {*Row._fields, "status", "num_iterations"} - {"verdict", *columns}:
            raise ValueError(
                f"{path} is damaged: it lacks {min(missing)}. Delete it, to start over."
            )
        written = header.get("identity", {})
        if "start_rule" not in header and isinstance(self._problem.example, HMM):
            written |= {"starts": self._identity["starts"]}
        difference = _difference(written, self._identity)
        if not difference and (probe := header.get("probe")):
            index = int(np.flatnonzero(columns["position"] == probe["position"])[0])
            if not self._agrees(float(probe["value"]), row_at(from_plain(columns, Row), index)):
                difference = "the code of the model or of log_prior"
        if difference:
            raise ValueError(
                f"The checkpoint {path} is from another run, which differs in {difference}. Pass "
                f"that run's arguments, or delete the file or name another to start over."
            )
        return columns

    def _fullest(self, rows: Columns) -> Row | None:
        """The row with a likelihood that has the most observations, if any has some."""
        counts = self._problem.data.num_beyond(0)[rows["position"]]
        counts *= np.isfinite(rows["log_likelihood"])
        return row_at(rows, int(counts.argmax())) if counts.any() else None

    def _agrees(self, then: float, row: Row) -> bool:
        """On another device, rounding can lead particles another way, as another key would."""
        if np.isclose(then, self._probe_of(row), _SAME_PROBE, _SAME_PROBE, equal_nan=True):
            return True
        seeds = range(_PROBED_KEYS if self._problem.method.is_random else 0)
        others = [self._probe_of(row, seed) for seed in seeds]
        return bool(others and abs(then - np.mean(others)) < 5 * np.std(others))

    def _probe_of(self, row: Row, seed: int = 0) -> float:
        """The objective on a series' first observations, which stands for the model's code."""
        problem, model = self._problem, jax.tree.map(jnp.asarray, self._problem.model_of(row))
        series = _beginning(problem.data.own(row.position))
        key = None if problem.key is None else jax.random.key(seed)
        method = problem.method.adapted(model, series)
        value = total_log_likelihood_of(Source(method, model, series, key))
        return float(
            value + (0 if problem.log_prior is None else jnp.sum(problem.log_prior(model)))
        )


def identity(problem: Problem) -> dict[str, Any]:
    """All that decides the results, as JSON. Chunks and devices decide nothing."""
    model, optimizer, key = problem.example, problem.optimizer, problem.key
    starts = [own for own in problem.starts if not isinstance(own, Verdict)]
    return {
        "precision": jnp.result_type(float).name,
        "data": _digest(problem.data.stack),
        "model": [
            type(model).__name__,
            *(f"{a.name}{a.value.shape}" for a in named_leaves(model)),
            *_nested(jax.tree.structure(model)),
        ],
        "configuration": {name: _text(getattr(model, name)) for name in model._static},
        "starts": _digest(
            [[0 if isinstance(own, Verdict) else len(own) for own in problem.starts], starts]
        ),
        "method": _text(problem.method),
        "optimizer": "optax" if isinstance(optimizer, tuple) else _text(optimizer),
        "shared": list(problem.shared),
        "fixed": _digest(list(problem.held.values())),
        "log_prior": problem.log_prior is not None,
        "max_iterations": problem.max_iterations,
        "key": None if key is None else np.asarray(jax.random.key_data(key)).tolist(),
    }


def _nested(structure: Any) -> Iterator[str]:
    """The class and the static fields of everything inside a pytree."""
    for child in structure.children():
        if node := child.node_data():
            yield f"{node[0].__name__} {_text(node[1])}"
            yield from _nested(child)


def _beginning(series: Series) -> Series:
    """Up to where each channel has been observed often enough for a probe, or for the last time."""
    is_seen = np.hstack([~np.isnan(a).reshape(len(a), -1) for a in jax.tree.leaves(series.y)])
    steps, _ = np.nonzero(is_seen & (np.cumsum(is_seen, axis=0) <= _PROBED_STEPS))
    return take(series, slice(steps.max(initial=0) + 1))


def _difference(one: dict[str, Any], other: dict[str, Any]) -> str | None:
    return next((name for name in other if one.get(name) != other[name]), None)


def _digest(tree: PyTree) -> str:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        array = np.asarray(leaf)
        digest.update(f"{array.dtype}{array.shape}".encode())
        digest.update(np.ascontiguousarray(array))
    return digest.hexdigest()


def _text(value: Any) -> str:
    """A `repr` that is the same in the next process."""
    return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))
