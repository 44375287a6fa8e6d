"""Cold and warm times, beside a release's. `python -m benchmarks.release [case ...]`

Cold is the first call in a new process with no disk cache, after the imports. The two versions
take turns, and each figure is the median over `--rounds` processes. It needs a git clone.
"""

import argparse
import contextlib
import io
import json
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from benchmarks.release_cases import CASES
from benchmarks.timing import print_machine, print_table

ROOT = Path(__file__).resolve().parent.parent
RELEASE = "36cd5a3"


@contextlib.contextmanager
def unpacked(revision):
    """A temporary folder with the package of this revision."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", revision, "smcjax"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        yield folder


def measured(tree, *arguments):
    """What `release_cases.py` prints, with the package of this tree."""
    variables = dict(os.environ, PYTHONPATH=str(tree), JAX_ENABLE_COMPILATION_CACHE="false")
    command = [sys.executable, "-P", ROOT / "benchmarks/release_cases.py", *map(str, arguments)]
    return json.loads(subprocess.check_output(command, env=variables).splitlines()[-1])


def times(release, name, rounds):
    laps = [[measured(tree, name) for tree in (release, ROOT)] for _ in range(rounds)]
    cells = [name]
    for kind, unit in ("cold", 1), ("warm", 1000):
        then, now = (statistics.median(lap[i][kind] for lap in laps) * unit for i in range(2))
        cells += [then, now, then / now if kind == "cold" else now / then]
    return cells


def lengths(release):
    """The release compiles for each length, so it is given only the first few."""
    for title, tree, last in ("release", release, 204), ("now", ROOT, 400):
        yield title, f"200 to {last}", *measured(tree, "lengths", 200, last).values()


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("names", nargs="*", default=[*CASES, "lengths"])
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--release", default=RELEASE)
    options = parser.parse_args()
    print_machine()
    with unpacked(options.release) as release:
        cold = "cold, s: release", "now", "times as fast"
        rows = (times(release, name, options.rounds) for name in options.names if name != "lengths")
        print_table(("case", *cold, "warm, ms: release", "now", "times as long"), rows)
        if "lengths" in options.names:
            header = "lengths that compile", "seconds", "MB more after the last compilation"
            print_table(("", "volatility fits", *header, "MB more in all"), lengths(release))
