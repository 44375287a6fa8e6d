"""Checks and times on whichever device JAX finds.

    python -m benchmarks.device [checks] [passes] [fit] [batches] [long] [--accelerator-path]

It needs no peer and no data. The checks come first, in both precisions, and the exit status is 1
if one fails. A time is the median of calls after the first, and "compiling" is what the first took
beyond that. An accelerator gets larger sizes, and its batches also run on its host's CPU.
"""

import argparse
import contextlib
import functools
import os
import statistics
import sys
import threading
import traceback
import warnings

import jax
import numpy as np

import smcjax as smc
from benchmarks import batch_cases as cases
from benchmarks import device_checks
from benchmarks.timing import print_machine, print_table, seconds
from smcjax.core import platform
from smcjax.core.program import program
from smcjax.core.series import Series
from smcjax.particle.filter import Filter
from smcjax.particle.proposals import Proposal
from smcjax.particle.smoother import pairwise

PRECISIONS = "float32", "float64"
# On a CPU, and on an accelerator.
SIZES = {
    "smoother": ([1024], [1024, 16_384]),
    "filter": ([1024], [1024, 2**20]),
    "steps": (10_000, 20_000),
    "ARMA": (256, 4096),
    "HMM": (128, 4096),
    "volatility": (8, 256),
}
TIMES = "Device", "Compiling, s", "Seconds"


def size_of(name, device=None):
    return SIZES[name][(device or platform.default_device()).platform != "cpu"]


def described(device=None):
    device = device or platform.default_device()
    if device.platform != "cpu":
        return device.device_kind
    return f"CPU, {os.cpu_count()} cores" + ", accelerator's path" * platform.is_accelerator(device)


def in_precision(name):
    return jax.enable_x64(name == "float64")


def timed(work, rounds=3):
    """The seconds of compiling, and of a later call."""
    first = seconds(work)
    later = statistics.median(seconds(work) for _ in range(rounds if first < 10 else 1))
    return max(first - later, 0.0), later


def checks(failures):
    for precision in PRECISIONS:
        for check in device_checks.CHECKS:
            try:
                with in_precision(precision):
                    rows = list(check())
            except Exception:
                traceback.print_exc()
                rows = [(f"{check.__name__} raised an error", np.nan, 0.0)]
            for name, error, limit in rows:
                if not error <= limit:
                    failures.append(f"{name} ({precision})")
                verdict = "ok" if error <= limit else "FAILED"
                yield name, precision, described(), float(error), limit, verdict


@program
def history(model, series, key, size):
    return Filter(Proposal(), size).run(model, series, key)


@program
def backward(model, series, particles):
    return pairwise(model, series, particles).weights


def particle_passes():
    y, key = cases.volatility_panel(1)[0][0][:256], jax.random.key(0)
    model = smc.models.StochasticVolatility(mu=-1.0, phi=0.95, sigma=0.25)
    for size in size_of("smoother"):
        series = Series(y[: max(2**18 // size, 32)], None)
        work = functools.partial(backward, model, series, history(model, series, key, size))
        yield f"backward pass, N = {size:,}", work, size**2 * (series.num_steps - 1), "pairs"
    for size in size_of("filter"):
        method = smc.Particles(size, proposal="bootstrap")
        work = functools.partial(smc.log_likelihood, model, y, key=key, method=method)
        yield f"bootstrap filter, N = {size:,}", work, size * len(y), "particle-steps"


def long_passes():
    """An accelerator runs each both ways, which shows whether its default pays."""
    length = size_of("steps")
    y, matrix, loading = device_checks.linear_case(2, 1, length)
    levels = cases.hmm_panel(1, length)[0]
    problems = {
        "Kalman": (device_checks.Linear(matrix=matrix, loading=loading), y, smc.Kalman()),
        "HMM": (device_checks.hmm_of(*cases.hmm_start(levels)), levels, None),
    }
    ways = {"in order": platform.side_by_side}
    ways |= {"in parallel": contextlib.nullcontext} if platform.is_accelerator() else {}

    def work(way, model, y, method):
        with ways[way]():
            return smc.smooth(model, y, method=method).mean

    for name, problem in problems.items():
        for way in ways:
            title = f"{name} smoother {way}, T = {length:,}"
            yield title, functools.partial(work, way, *problem), length, "steps"


def rates(passes, precisions):
    for precision in precisions:
        with in_precision(precision):
            for name, work, amount, unit in passes():
                compiling, later = timed(work)
                yield name, precision, described(), compiling, later, f"{amount / later:.2e} {unit}"


def fit():
    y, model = cases.volatility_panel(1)[0][0], smc.models.StochasticVolatility()
    work = functools.partial(smc.fit, model, y, key=jax.random.key(0), progress=False)
    with in_precision("float32"):
        times = timed(lambda: work().log_likelihood, rounds=1)
    yield f"volatility fit, T = {len(y):,}", "float32", described(), *times


def batch_rate(name, device):
    """The cells of a row, and the fits a second."""
    count, precision = size_of(name, device), "float32" if name == "volatility" else "float64"
    panel = {
        "ARMA": cases.arma_panel,
        "HMM": cases.hmm_panel,
        "volatility": lambda count: cases.volatility_panel(count)[0],
    }[name](count)
    converged = []

    def work():
        model = {
            "ARMA": lambda: smc.models.ARMA(ar=[0, 0], ma=[0]),
            "HMM": lambda: lambda y: device_checks.hmm_of(*cases.hmm_start(y)),
            "volatility": smc.models.StochasticVolatility,
        }[name]()
        key = jax.random.key(0) if name == "volatility" else None
        fits = smc.fit_batch(model, smc.Panel(panel), key=key, progress=False, devices=[device])
        converged.append(int(fits.converged.sum()))

    with in_precision(precision), jax.default_device(device), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the table says how many converged
        compiling, later = timed(work, rounds=1)
        cells = f"{count:,} {name} fits", precision, described(device), compiling, later
    return (*cells, converged[-1]), count / later


def batches():
    device, host = platform.default_device(), None
    if device.platform != "cpu":
        with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS may leave the CPU out
            host = jax.devices("cpu")[0]
    for name in "ARMA", "HMM", "volatility":
        if host:
            cells, on_host = batch_rate(name, host)
            yield *cells, on_host, ""
        cells, rate = batch_rate(name, device)
        yield *cells, rate, rate / on_host if host else ""


def main(arguments):
    failures, unchecked = [], []
    parts = {
        "checks": (lambda: checks(failures), "Device", "Error", "Limit", "Verdict"),
        "passes": (lambda: rates(particle_passes, PRECISIONS), *TIMES, "A second"),
        "fit": (fit, *TIMES),
        "batches": (batches, *TIMES, "Converged", "Fits a second", "Times the host's CPU"),
        "long": (lambda: rates(long_passes, ["float32"]), *TIMES, "A second"),
    }
    parser = argparse.ArgumentParser(prog="python -m benchmarks.device", description=__doc__)
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser.add_argument("parts", nargs="*", metavar="part", help=f"of {', '.join(parts)}")
    parser.add_argument("--accelerator-path", action="store_true", help="take it on a CPU too")
    parser.add_argument("--minutes", type=float, default=9.5, help="stop after so many")
    options = parser.parse_args(arguments)
    if unknown := set(options.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()!r}. Choose from {', '.join(parts)}.")
    chosen = [name for name in parts if name in (options.parts or parts)]
    unchecked += ["checks"] * ("checks" in chosen)

    def status():
        if failures:
            print("Failed:", "; ".join(failures), flush=True)
        return int(bool(failures or unchecked))

    def stop():
        print(f"\nOut of time. Name the parts that are left, or raise --minutes={options.minutes}.")
        sys.stdout.flush()
        os._exit(status())  # a call on the device cannot be interrupted

    timer = threading.Timer(60 * options.minutes, stop)
    timer.start()
    try:
        print_machine()
        with platform.accelerator_path() if options.accelerator_path else contextlib.nullcontext():
            for name in chosen:
                rows, *titles = parts[name]
                print_table([name.capitalize(), "Precision", *titles], rows())
                unchecked.clear()
    finally:
        timer.cancel()
    return status()


if __name__ == "__main__":
    jax.config.update("jax_enable_compilation_cache", False)
    sys.exit(main(sys.argv[1:]))
