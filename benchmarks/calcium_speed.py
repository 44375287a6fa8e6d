"""Cold spike inference, beside a release's. `python -m benchmarks.calcium_speed [case ...]`

A case is `now` or `release`, the number of neurons, and the frames of each, as in `now:20:12000`.
Each is one call in a new process with no disk cache, after the imports. It needs a git clone.
"""

import io
import os
import resource
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
RELEASE = "36cd5a3"
CASES = "release:1:12000", "now:1:12000", "release:20:12000", "now:20:12000"


def measure(count, size):
    """Misspecified neurons at 60 Hz, with the package on PYTHONPATH."""
    import jax
    import numpy as np

    import smcjax as smc

    sys.path.append(str(ROOT / "tests/calcium"))
    from simulation import varied_neuron

    dff = np.transpose([varied_neuron(2000 + i, size, False, [60])[1] for i in range(count)])
    warnings.simplefilter("ignore")
    wall, cpu = time.perf_counter(), time.process_time()
    smc.calcium.infer_spikes(dff.squeeze(), 60, key=jax.random.key(0))
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"{wall:.1f} | {wall / count:.1f} | {cpu / count:.1f} | {peak:.0f} |")


def compare(cases):
    print("| Version | Neurons | Frames | Seconds | A neuron | CPU, a neuron | Peak MB |")
    print("|---|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as release:
        archive = subprocess.check_output(["git", "archive", RELEASE, "smcjax"], cwd=ROOT)
        tarfile.open(fileobj=io.BytesIO(archive)).extractall(release, filter="data")  # noqa: SIM115
        for version, *sizes in (case.split(":") for case in cases):
            tree = {"release": release, "now": str(ROOT)}[version]
            variables = dict(os.environ, PYTHONPATH=tree, JAX_ENABLE_COMPILATION_CACHE="false")
            command = [sys.executable, "-P", __file__, "--here", *sizes]
            cells = subprocess.check_output(command, env=variables, text=True).strip()
            print(f"| {version} | {' | '.join(sizes)} | {cells}", flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--here"]:
        measure(*map(int, sys.argv[2:]))
    else:
        compare(sys.argv[1:] or CASES)
