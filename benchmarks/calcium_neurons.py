"""Inferred spikes against electrically recorded ones, beside OASIS.

python -m benchmarks.calcium_neurons [--only NAME ...] [--seed N]
"""

import argparse
import importlib.util
import os
import warnings
from pathlib import Path

import jax
import numpy as np

import smcjax as smc

DATA = Path(os.environ["SMCJAX_DATA"])


def scoring():
    spec = importlib.util.spec_from_file_location("score_spikes", DATA / "score_spikes.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def recording(path):
    times, dff, spikes = np.loadtxt(path, delimiter=",", skiprows=1).T.copy()
    return dff, spikes, (times[-1] - times[0]) / (len(times) - 1)


def oasis(dff):
    """The spikes of its first-order and its second-order form."""
    from oasis.functions import deconvolve

    for options in ({}, {"tau_r": None}):
        np.random.seed(0)
        yield deconvolve(dff, **options)[1]


def scores(paths, seed):
    best_score, rows = scoring().best_score, []
    print("| Neuron | Hz | smcjax | OASIS | Recorded spikes | Expected | 90% interval | Status |")
    print("|---|---|---|---|---|---|---|---|")
    for path in paths:
        dff, spikes, interval = recording(path)
        neuron = smc.calcium.infer_spikes(dff, 1 / interval, key=jax.random.key(seed))
        ours = best_score(neuron.spikes, spikes, interval)
        theirs = max(best_score(found, spikes, interval) for found in oasis(dff))
        rows.append((ours, theirs, neuron.total_low <= spikes.sum() <= neuron.total_high))
        print(
            f"| `{path.stem}` | {1 / interval:.0f} | {ours:.3f} | {theirs:.3f} | "
            f"{spikes.sum():.0f} | {neuron.spikes.sum():.0f} | {neuron.total_low:.0f} to "
            f"{neuron.total_high:.0f} | {neuron.status.partition(':')[0]} |",
            flush=True,
        )
    print("| mean | | {:.3f} | {:.3f} | | | {:.0%} hold | |".format(*np.mean(rows, axis=0)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--only", nargs="*", help="names of recordings")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    files = sorted(DATA.glob("calcium/*.csv"))
    files = [path for path in files if not options.only or path.stem in options.only]
    warnings.filterwarnings("ignore", "The spikes are in doubt")  # the table has each status
    scores(files, options.seed)
