"""Fits of models that can only be simulated, beside pypomp's. Needs SMCJAX_DATA.

Each contender runs in a fresh process, from starts that are up to 3 times off. `smc.fit` has no
options, and runs to its own verdict and standard errors. pypomp gives only an estimate. Its
settings are the best that were found with `--pypomp`, on other keys and starts than these.
"""

import argparse
import json
import subprocess
import sys
import time

import jax
import numpy as np

import smcjax as smc
from benchmarks import simulator_cases as cases
from benchmarks.timing import print_machine, print_table

# The arguments of `simulators_pypomp.fit`, from the quickest to the most accurate.
FLU_WALK = {"gamma": 0.5}
SEIR_WALK = {"susceptible": 20, "infected": 20, "sigma": 4, "concentration": 4}
SEIR_WALK |= {"amplitude": 2, "waning": 2, "reporting": 1.5}
PYPOMP = {
    "school_flu": [(500, 50, 0.06, 0.1, 0.5, FLU_WALK), (1000, 50, 0.06, 0.05, 0.5, FLU_WALK)],
    "seir": [(500, 120, 0.015, 0.03, 0.3, SEIR_WALK), (1000, 250, 0.012, 0.05, 0.4, SEIR_WALK)],
}
ARRIVED = 0.1  # nats
MEMORY_ITERATIONS = 4, 8, 16


def with_smcjax(name, start, key):
    case = cases.case(name)
    fit = smc.fit(start, case.y, inputs=case.inputs, key=key)
    errors = case.flat(fit.std_errors).tolist()
    return fit.model, {"status": str(fit.status), "errors": errors}


def with_pypomp(name, start, key, *settings):
    from benchmarks import simulators_pypomp

    return simulators_pypomp.fit(name, start, key, *settings), {}


def fits(name, seeds, settings):
    if settings:
        import pypomp  # noqa: F401 - importing is not timed
    for seed in seeds:
        arguments = name, cases.start(name, seed), jax.random.key(seed)
        begun = time.perf_counter()
        model, more = with_pypomp(*arguments, *settings) if settings else with_smcjax(*arguments)
        values = {one: np.asarray(getattr(model, one)).tolist() for one in cases.free_names(model)}
        yield {"seconds": time.perf_counter() - begun, "values": values, **more}


def peaks(name):
    """The iterations so far and the peak megabytes, in a fit whose tolerance cannot be met."""
    from benchmarks.smc import peak_megabytes

    case, optimizer = cases.case(name), smc.IteratedFiltering(tolerance=1e-6)
    for count in MEMORY_ITERATIONS:
        options = {"key": jax.random.key(0), "optimizer": optimizer, "max_iterations": count}
        fit = smc.fit(cases.start(name, 0), case.y, inputs=case.inputs, **options)
        yield int(fit.num_iterations), peak_megabytes()


def in_a_new_process(function, *arguments):
    call = json.dumps([function.__name__, *arguments])
    command = [sys.executable, "-m", "benchmarks.simulators", "--call", call]
    return json.loads(subprocess.check_output(command).splitlines()[-1])


def race(name, seeds, contenders):
    """Without an exact maximum, the shortfall is from the highest median of a contender."""
    case = cases.case(name)
    results = [in_a_new_process(fits, name, seeds, settings) for settings in contenders]
    scores = [
        np.array([case.score(case.centre.replace(**one["values"])) for one in found])
        for found in results
    ]
    top = case.maximum or max(map(np.median, scores))
    rows = []
    for settings, found, reached in zip(contenders, results, scores, strict=True):
        seconds, short = [one["seconds"] for one in found], top - reached
        row = ["pypomp, {} particles, {} passes".format(*settings) if settings else "smc.fit"]
        row += [seconds[0], float(np.median(seconds[1:])), f"{np.median(reached):.2f}"]
        row += [f"{short.max():.2f}", f"{np.sum(short < ARRIVED)} of {len(seeds)}"]
        rows.append(row + (["", ""] if settings else verdicts(case, found, short)))
    header = "cold, s", "warm, s", "median log-likelihood", "worst shortfall", "within 0.1"
    print_table((name, *header, "converged (and short)", "errors within 20%"), rows)


def verdicts(case, found, short):
    converged = np.array([one["status"] == "converged" for one in found])
    cell = f"{converged.sum()} ({np.sum(converged & (short >= ARRIVED))})"
    if case.errors is None:
        return [cell, ""]
    ratios = np.array([one["errors"] for one in found]) / case.errors
    return [cell, int(np.all(np.abs(ratios - 1) < 0.2, axis=1).sum())]


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.simulators", description=__doc__)
    parts = *cases.NAMES, "memory"
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--keys", type=int, default=10, help="how many; the first fit is cold")
    parser.add_argument("--first-key", type=int, default=0)
    parser.add_argument("--only", choices=("smcjax", "pypomp"))
    parser.add_argument("--pypomp", type=json.loads, help="a JSON list of settings to try")
    parser.add_argument("--call", type=json.loads, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.call:
        print(json.dumps(list(globals()[options.call[0]](*options.call[1:]))))
        return
    if options.keys < 2 or set(options.parts) - set(parts):
        parser.error(f"give at least 2 keys, and parts among {', '.join(parts)}.")
    print_machine()
    seeds = list(range(options.first_key, options.first_key + options.keys))
    for name in options.parts or parts:
        if name == "memory":
            print_table(("iterations", "peak, MB"), in_a_new_process(peaks, "school_flu"))
            continue
        ours = [] if options.only == "pypomp" else [None]
        theirs = [] if options.only == "smcjax" else options.pypomp or PYPOMP.get(name, [])
        if ours or theirs:
            race(name, seeds, [*ours, *theirs])


if __name__ == "__main__":
    main()
