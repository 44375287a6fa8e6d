"""Run the benchmarks of docs/benchmarks.md, one at a time, in environments of their own.

The list is read from that page, so it cannot fall behind it. This file needs only the standard
library: any Python that the project supports can start it.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parent.parent
PAGE = "docs/benchmarks.md"
# Between backticks, or as a line of a block.
CITATION = re.compile(
    r"`python\s+-m\s+benchmarks\.([^`]+)`|^python -m benchmarks\.([^#\n]+)", re.MULTILINE
)

# Modules, or parts of one.
NEED_DATA = {"accuracy", "calcium_neurons", "convergence", "em", "em_schemes", "race", "simulators"}
NEED_PARTICLES = {"posterior", "race", "smc"}


class Benchmark(NamedTuple):
    section: str
    module: str
    arguments: tuple[str, ...]

    @property
    def name(self):
        return "-".join([self.module, *(word.lstrip("-") for word in self.arguments)])

    @property
    def command(self):
        return ["-m", f"benchmarks.{self.module}", *self.arguments]

    def is_among(self, needs):
        return not needs.isdisjoint({self.module, *self.arguments})


def cited(page):
    """Each command once, with the anchor of the first section that cites it."""
    found = {}
    for section in page.read_text(encoding="utf-8").split("\n## "):
        title = section.partition("\n")[0]
        anchor = re.sub(r"[^\w -]", "", title).strip().lower().replace(" ", "-")
        for inline, line in CITATION.findall(section):
            module, *arguments = (inline or line).split()
            benchmark = Benchmark(anchor, module, tuple(arguments))
            found.setdefault(benchmark.name, benchmark)
    return list(found.values())


def chosen(benchmarks, names):
    """A name is that of one benchmark, of a module or of a section. No name means all."""
    known = [{one.name, one.module, one.section} for one in benchmarks]
    for name in set(names).difference(*known):
        raise ValueError(f"there is no benchmark {name!r}. See --list.")
    return [one for one, own in zip(benchmarks, known, strict=True) if not names or own & {*names}]


def environment(folder, base_python, requirements):
    """The interpreter in `folder`, which is built again only when its requirements change."""
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    files = ROOT / "pyproject.toml", ROOT / "benchmarks/requirements.txt"
    wanted = "\n".join([*requirements, *(file.read_text(encoding="utf-8") for file in files)])
    stamp = folder / "installed"
    if not (python.exists() and stamp.exists() and stamp.read_text(encoding="utf-8") == wanted):
        print(f"Installing {' '.join(requirements)} in {folder}", file=sys.stderr, flush=True)
        if not (python.exists() and stamp.exists()):
            subprocess.run([base_python(), "-m", "venv", folder], check=True)
        install = [python, "-m", "pip", "install", "--quiet", *requirements]
        subprocess.run(install, cwd=ROOT, stdout=sys.stderr, check=True)
        stamp.write_text(wanted, encoding="utf-8")
    return python


def older_python():
    """`particles` needs NumPy 1, which has no wheels after Python 3.12."""
    probe = "import ensurepip, sys; sys.exit(sys.version_info >= (3, 13))"
    names = "python3.11", "python3.12"
    found = (shutil.which(name, path=folder) for name in names for folder in os.get_exec_path())
    for python in [sys.executable, *filter(None, found)]:
        if subprocess.run([python, "-c", probe], capture_output=True).returncode == 0:
            return python
    raise FileNotFoundError(
        "the particles library needs Python 3.11 or 3.12. Put one on PATH, or set "
        "PARTICLES_PYTHON to an interpreter that has particles==0.4"
    )


def run(benchmark, folder):
    """Run one benchmark, whose tables go to standard output, and say how it ended."""
    variables = dict(os.environ, JAX_ENABLE_COMPILATION_CACHE="false")  # compilation is timed too
    if benchmark.is_among(NEED_DATA):
        data = os.environ.get("SMCJAX_DATA")
        if not (data and Path(data).is_dir()):
            return "skipped: set SMCJAX_DATA to the folder of reference data (docs/benchmarks.md)"
        variables["SMCJAX_DATA"] = os.path.abspath(data)
    try:
        requirements = ["-e", ".[test]", "-r", "benchmarks/requirements.txt"]
        python = environment(folder / ".venv-peers", lambda: sys.executable, requirements)
        if benchmark.is_among(NEED_PARTICLES) and not variables.get("PARTICLES_PYTHON"):
            peer = environment(folder / ".venv-particles", older_python, ["particles==0.4"])
            variables["PARTICLES_PYTHON"] = str(peer)
    except (OSError, subprocess.CalledProcessError) as error:
        return f"failed: its environment could not be built: {error}"
    code = subprocess.run([python, *benchmark.command], cwd=ROOT, env=variables).returncode
    return f"failed: exit code {code}" if code else "done"


def main(arguments=None):
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__.splitlines()[0])
    parser.add_argument(
        "names",
        nargs="*",
        metavar="NAME",
        help="a benchmark, a module or a section; by default all",
    )
    parser.add_argument("--list", action="store_true", help="list them, and run nothing")
    parser.add_argument(
        "--environments",
        type=Path,
        default=ROOT,
        metavar="FOLDER",
        help="where to keep .venv-peers and .venv-particles; by default in the checkout",
    )
    options = parser.parse_args(arguments)
    try:
        benchmarks = chosen(cited(ROOT / PAGE), options.names)
    except ValueError as error:
        parser.error(str(error))
    width = max(len(one.name) for one in benchmarks)
    if options.list:
        for one in benchmarks:
            needs = "needs SMCJAX_DATA" if one.is_among(NEED_DATA) else ""
            print(f"{one.name:{width}}  {one.section:24}{needs}".rstrip())
        return 0

    endings = {}
    for one in benchmarks:
        print(f"## {PAGE}#{one.section}: python {' '.join(one.command)}\n", flush=True)
        endings[one.name] = ending = run(one, options.environments.resolve())
        if ending != "done":
            print(f"{ending}\n", flush=True)
    for name, ending in endings.items():
        print(f"{name:{width}}  {ending}", file=sys.stderr)
    return int(any(ending.startswith("failed") for ending in endings.values()))


if __name__ == "__main__":
    sys.exit(main())
