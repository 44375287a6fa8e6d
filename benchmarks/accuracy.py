"""Does the default fit reach the exact maximum? `python -m benchmarks.accuracy [case ...]`

Needs SMCJAX_DATA. Each case is fitted with several keys, from generic starting values.
"""

import argparse
import time
import warnings

import jax
import numpy as np

import smcjax as smc
from benchmarks import cases
from benchmarks.timing import print_machine, print_table


def trial(case, seed, verbose):
    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The fit of")
        fit = smc.fit(case.model(), case.y, inputs=case.inputs, key=jax.random.key(seed))
    seconds = time.perf_counter() - start
    shortfall, best, errors = case.exact(fit.model)
    errors_off = np.max(np.abs(cases.flat(fit.std_errors) / errors - 1))
    row = fit.converged, shortfall, errors_off, abs(fit.log_likelihood - best), seconds
    if verbose:
        print(
            seed,
            np.round(row, 3),
            len(fit.history),
            fit.summary().splitlines()[1],
            fit.status,
            flush=True,
        )
    return row


def study(name, precision, keys, verbose):
    with jax.enable_x64(precision == "float64"):
        rows = np.array([trial(cases.case(name), seed, verbose) for seed in range(keys)])
    converged, shortfall, errors_off, value_off, _ = rows.T
    good = (converged == 1) & (shortfall <= 0.05) & (errors_off <= 0.15) & (value_off <= 0.3)
    worst = float(shortfall.max()), f"{errors_off.max():.0%}", float(value_off.max())
    return name, precision, int(converged.sum()), int(good.sum()), *worst


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("names", nargs="*", default=cases.NAMES)
    parser.add_argument("--keys", type=int, default=10)
    parser.add_argument("--precision", nargs="*", default=["float32", "float64"])
    parser.add_argument("--verbose", action="store_true")
    options = parser.parse_args()
    print_machine()
    header = "case", "precision", "converged", "all within bounds", "worst shortfall"
    print_table(
        (*header, "worst error of a standard error", "of the log-likelihood"),
        [
            study(n, p, options.keys, options.verbose)
            for n in options.names
            for p in options.precision
        ],
    )
