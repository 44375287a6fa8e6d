"""Many neurons, one on each core, with a file for each that is done.

A neuron's fingerprint covers its trace and the call's arguments. It seeds the random numbers, so
that the other neurons make no difference. With a subclass's equations it names the file, so that a
stale one is never read.
"""

import concurrent.futures
import contextlib
import hashlib
import itertools
import re
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array
from tqdm import tqdm

from smcjax.calcium.crew import Crew
from smcjax.calcium.passes import is_plain
from smcjax.calcium.solve import Found, Problem, solve
from smcjax.core.files import FilePath, check_destination, read_archive, write_archive
from smcjax.core.platform import num_cores, with_settings
from smcjax.core.steps import Step
from smcjax.inference import prepare

_FORMAT, _VERSION = "smcjax.neuron", 1
_REFRESH = 0.5  # seconds


def sweep(
    problems: Sequence[Problem], key: Array, checkpoint: FilePath | None, progress: bool | None
) -> list[Found]:
    folder = None if checkpoint is None else _prepared(Path(checkpoint))
    words, stop = np.asarray(jax.random.key_data(key)), threading.Event()

    def one(problem: Problem, crew: Crew) -> Found:
        name = _fingerprint(problem, words)
        path = folder and folder / f"{name}{_equations(problem, key)}.npz"
        if path:
            with contextlib.suppress(FileNotFoundError, ValueError):  # a damaged file is replaced
                return read_archive(path, _FORMAT, _VERSION)[1]
        found = solve(problem, int(name, 16), crew, progress)
        if path:
            write_archive(path, {"format": _FORMAT, "version": _VERSION}, found)
        return found

    disable, cores = None if progress is None else not progress, num_cores()
    with tqdm(
        desc="spikes", total=len(problems), unit=" neurons", disable=disable, leave=False
    ) as bar:
        if not is_plain(problems[0].model):  # `fit` needs the main thread
            return [(one(problem, Crew()), bar.update())[0] for problem in problems]
        passes = itertools.count(1)

        def show_pass() -> None:
            bar.set_postfix_str(f"pass {next(passes):,}", refresh=False)

        with concurrent.futures.ThreadPoolExecutor(cores, "smcjax-neuron") as pool:
            # Only the last neurons can find a core free. The others' tasks would clog the queue.
            pools = [pool if i + cores >= len(problems) else None for i in range(len(problems))]
            try:
                futures = [
                    pool.submit(with_settings(one), problem, Crew(helpers, (stop,), show_pass))
                    for problem, helpers in zip(problems, pools, strict=True)
                ]
                _watch(futures, bar)
            finally:
                stop.set()
                pool.shutdown(cancel_futures=True)
    return [future.result() for future in futures]


def _watch(futures: list[concurrent.futures.Future[Found]], bar: tqdm) -> None:
    """Keep the bar moving until all are done, or one raises."""
    waiting = set(futures)
    while waiting:
        done, waiting = concurrent.futures.wait(waiting, _REFRESH, "FIRST_COMPLETED")
        for future in done:
            future.result()
            bar.update()
        bar.refresh()


def _prepared(folder: Path) -> Path:
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"checkpoint is {folder}, which is a file. Give a folder.")
    folder.mkdir(parents=True, exist_ok=True)
    check_destination(folder / "neuron.npz")
    return folder


def _fingerprint(problem: Problem, words: np.ndarray) -> str:
    trace, frame_rate, model, held = problem
    parts = [(n, getattr(model, n) is None) for n in model._dynamic]
    settings = type(model).__qualname__, [getattr(model, n) for n in model._static], parts
    described = _VERSION, frame_rate, held.packed, settings
    return _digest(described, (words, trace.dff, trace.inputs, model))


def _equations(problem: Problem, key: Array) -> str:
    """For the general filter, a digest of the traced model, whose code a user may have edited."""
    trace, _, model, _ = problem
    if trace.fault or is_plain(model):
        return ""
    source = prepare(model, trace.y, trace.inputs, key, problem.method)

    def draw(model: Any, series: Any, key: Array) -> Any:
        step = Step.of(model, series, 0)
        return step.observation(step.transition(step.initial().sample(key)).sample(key)).sample(key)

    traced = jax.make_jaxpr(draw)(source.model, source.series, key)
    return "-" + _digest((str(traced), problem.method), traced.consts)


def _digest(described: Any, arrays: Any) -> str:
    """The same in the next process, where a function has another address."""
    digest = hashlib.sha256(re.sub(r" at 0x[0-9a-fA-F]+", "", repr(described)).encode())
    for leaf in jax.tree.leaves(arrays):
        array = np.asarray(leaf)
        digest.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    return digest.hexdigest()[:32]
