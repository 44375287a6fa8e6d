"""A batch in a process of its own: `python -m tests.learn.batch.worker JOB FOLDER [RANK PORT]`."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import jax
import pytest

import smcjax as smc
from smcjax.core import chunks, platform
from smcjax.learn.batch import checkpoint, group, sweep
from tests.learn.batch import cases


def launch(job, folder, *more, devices=1):
    return subprocess.Popen(
        [sys.executable, "-m", __name__, job, str(folder), *map(str, more)],
        cwd=Path(__file__).parents[3],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"},
    )


def exit_codes(*processes):
    try:
        return [process.wait(timeout=400) for process in processes]
    finally:
        for process in processes:
            process.kill()


def die_at_first_checkpoint():
    write = checkpoint.write_archive

    def write_and_die(*arguments):
        write(*arguments)
        os.kill(os.getpid(), signal.SIGKILL)

    checkpoint.write_archive = write_and_die


def count_work():
    """The devices that have held a result, and the series that this process has started."""
    used, started, fit = set(), [], group.fit

    def counted(problem, positions):
        used.add(chunks.placement.get().device)
        started.extend(positions)
        return fit(problem, positions)

    group.fit = counted
    return used, started


def main(job, folder, rank="0", port=None):
    jax.config.update("jax_enable_x64", True)
    if port:
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(
            address, 2, int(rank), initialization_timeout=200, coordinator_bind_address=address
        )
        sweep._SECONDS_BETWEEN_EXCHANGES = 0
    if job == "die":
        die_at_first_checkpoint()
    used, started = count_work()
    model, panel = cases.Autoregression(), smc.Panel(cases.series())
    options = {"chunk_size": 1, "checkpoint": Path(folder, "checkpoint")}
    smc.save(Path(folder, f"fits{rank}"), cases.quietly(model, panel, **options))
    Path(folder, f"work{rank}").write_text(f"{len(used)} devices, {len(started)} series")
    if port:
        started.clear()
        smc.save(Path(folder, f"resumed{rank}"), cases.quietly(model, panel, **options))
        assert not started
        with pytest.raises(ValueError, match="Processes 0 and 1 differ in max_iterations"):
            cases.quietly(model, panel, max_iterations=10 + int(rank))
        joint = cases.quietly(model, panel, shared="phi", chunk_size=1)
        smc.save(Path(folder, f"joint{rank}"), joint)


if __name__ == "__main__":
    with platform.accelerator_path(sys.argv[1] == "accelerate"):
        main(*sys.argv[1:])
