"""A fit for each series of a panel, in one call."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from jax import Array

from smcjax.core import batched
from smcjax.core.checks import check_count, check_key
from smcjax.core.files import FilePath
from smcjax.core.labels import labels_of
from smcjax.core.method import Method
from smcjax.core.series import Panel, as_series
from smcjax.core.transform import Fixed
from smcjax.core.types import is_concrete
from smcjax.inference import choose_method
from smcjax.learn.batch import columns, group, joint
from smcjax.learn.batch.checkpoint import Checkpoint
from smcjax.learn.batch.columns import Columns
from smcjax.learn.batch.data import Data
from smcjax.learn.batch.hosts import Hosts
from smcjax.learn.batch.problem import Problem
from smcjax.learn.batch.result import Fits
from smcjax.learn.batch.starts import held_in_all, starts_of_each
from smcjax.learn.batch.sweep import Sweeper
from smcjax.learn.row import Row
from smcjax.learn.status import Status, Verdict

_INTERRUPTED = Verdict(Status.INTERRUPTED, "the batch was stopped before this series had its fit.")


def fit_batch(
    model: Any,
    panel: Panel,
    *,
    key: Array | None = None,
    method: Method | None = None,
    optimizer: Any = None,
    fixed: Fixed = (),
    shared: str | Iterable[str] = (),
    log_prior: Callable[[Any], Array] | None = None,
    max_iterations: int | None = None,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
) -> Fits:
    """Fit a model to each series of a panel, as `fit` would with the key `fold_in(key, position)`.

    A series that fails has its own `status` and, unless parameters are shared, changes no other's
    result. Ctrl-C returns the fits so far. The arguments that are not listed are those of `fit`.

    Args:
        model: a start, or a list of starts of which each series keeps its best. For each series'
            own, a dict from names or positions to either, or a function that returns either from
            one series' `y` (and its `inputs`, if the panel has any).
        shared: names of parameters that have one value for all series, in a joint fit.
        chunk_size: the series that a core or a device fits at once. The default fits its memory.
        devices: by default all of `jax.devices()`, in every process that JAX has joined.
        checkpoint: a file in which finished work is kept. The same call resumes from it.
    """
    if not isinstance(panel, Panel):
        raise TypeError(
            f"panel is a {type(panel).__name__}. Wrap the series in smc.Panel: a list or dict of "
            f"them, or an array with series on its first axis."
        )
    if not is_concrete((panel, key, list(model.values()) if isinstance(model, Mapping) else model)):
        raise TypeError(
            "fit_batch runs a loop on the host. Under jit or vmap, use fit_init and fit_step."
        )
    counts = {"max_iterations": max_iterations, "chunk_size": chunk_size}
    max_iterations, chunk_size = (n if n is None else check_count(a, n) for a, n in counts.items())
    hosts, data = Hosts.of(devices), Data(as_series(panel, None))
    starts = starts_of_each(model, data, panel.names)
    first = next(own[0] for own in starts if not isinstance(own, Verdict))
    fixed = fixed if isinstance(fixed, str | Mapping) else tuple(fixed)
    held = held_in_all(starts, fixed)
    data, method = data.matched(first), choose_method(first, method)
    reason = f"{type(method).__name__} draws random numbers"
    key = check_key(key, reason) if method.is_random else None
    common = joint.shared_leaves(first, shared, held)
    problem = Problem(
        data, starts, key, method, optimizer, held.also(common), common, log_prior, max_iterations
    )
    _check_some_can_start(problem)

    sweeper, file = (
        Sweeper(problem, hosts, chunk_size, progress),
        Checkpoint(checkpoint, problem, hosts),
    )
    blocks: list[Columns] = []
    try:
        if common:
            blocks.append(columns.to_columns(joint.fit(problem, held, sweeper, file)))
        else:
            _fit_each(problem, sweeper, file, blocks)
    except KeyboardInterrupt:
        if not (any(map(columns.count, blocks)) and hosts.is_alone):
            raise
        with batched.batch(len(left := _left(problem, blocks))):
            blocks.append(columns.of_batch(Row.blank(0, first, _INTERRUPTED)) | {"position": left})
    return _warned(Fits._of(problem, columns.by_position(blocks), panel.names, labels_of(panel)))


def _check_some_can_start(problem: Problem) -> None:
    """What no series can start with is a mistake in the call, and not a status."""
    errors = []
    for position, own in enumerate(problem.starts):
        if not isinstance(own, Verdict):
            try:
                for model in own:
                    problem.plan(model, problem.data.padded(position))
                return
            except ValueError as error:
                errors.append(error)
    raise errors[0]


def _fit_each(problem: Problem, sweeper: Sweeper, file: Checkpoint, blocks: list[Columns]) -> None:
    """Fill `blocks`, so that the caller has them even after Ctrl-C."""
    blocks.append(file.read()[0])
    work, left = functools.partial(group.fit, problem), _left(problem, blocks).tolist()
    sweep = sweeper.sweep(work, Row, left, "fit_batch", columns.count(blocks[0]))
    try:
        with contextlib.closing(sweep):
            for block in filter(columns.count, sweep):
                blocks.append(block)
                file.write(blocks)
    finally:
        if len(blocks) > 1:
            file.write(blocks, at_once=True)


def _left(problem: Problem, blocks: list[Columns]) -> np.ndarray:
    done = np.concatenate([block.get("position", []) for block in blocks])
    return np.setdiff1d(problem.data.order, done, assume_unique=True)


def _warned(fits: Fits) -> Fits:
    if not fits.converged.all():
        first = int(fits.converged.argmin())
        name = first if fits.names is None else fits.names[first]
        warnings.warn(
            f"{(~fits.converged).sum():,} of {len(fits):,} fits did not converge ({fits._tally()})."
            f" The first is of series {name!r}. {fits.status[first]}",
            stacklevel=3,
        )
    return fits
