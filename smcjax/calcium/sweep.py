"""Many neurons, one on each core, with a file for each that is done.

A neuron's fingerprint covers all that its result depends on. It names the file, so that a stale one
is never read, and it seeds the random numbers, so that the other neurons make no difference.
"""

import concurrent.futures
import hashlib
import os
import threading
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np
from jax import Array
from tqdm import tqdm

from smcjax.calcium.passes import is_plain
from smcjax.calcium.solve import Found, Problem, solve
from smcjax.core.files import FilePath, check_destination, read_archive, write_archive

_FORMAT, _VERSION = "smcjax.neuron", 1


def sweep(
    problems: Sequence[Problem], key: Array, checkpoint: FilePath | None, progress: bool | None
) -> list[Found]:
    folder = None if checkpoint is None else _prepared(Path(checkpoint))
    words, stop = np.asarray(jax.random.key_data(key)), threading.Event()
    is_double = jax.enable_x64.value

    def one(problem: Problem) -> Found:
        with jax.enable_x64(is_double):  # the setting belongs to a thread
            name = _fingerprint(problem, words)
            path = folder and folder / f"{name}.npz"
            if path and path.exists():
                return read_archive(path, _FORMAT, _VERSION)[1]
            found = solve(problem, int(name, 16), stop)
        if path:
            write_archive(path, {"format": _FORMAT, "version": _VERSION}, found)
        return found

    disable = None if progress is None else not progress
    with tqdm(
        desc="spikes", total=len(problems), unit=" neurons", disable=disable, leave=False
    ) as bar:
        if len(problems) == 1 or not is_plain(problems[0].model):  # `fit` needs the main thread
            return [(one(problem), bar.update())[0] for problem in problems]
        with concurrent.futures.ThreadPoolExecutor(_num_cores(), "smcjax-neuron") as pool:
            try:
                futures = [pool.submit(one, problem) for problem in problems]
                for future in concurrent.futures.as_completed(futures):
                    future.result()
                    bar.update()
            finally:
                stop.set()
                pool.shutdown(cancel_futures=True)
    return [future.result() for future in futures]


def _num_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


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
    digest = hashlib.sha256(repr((_VERSION, frame_rate, held.packed, settings)).encode())
    for leaf in jax.tree.leaves((words, trace.dff, trace.inputs, model)):
        array = np.asarray(leaf)
        digest.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    return digest.hexdigest()[:32]
