"""Batches of fits.

    python -m benchmarks.batch [arma] [hmm] [volatility] [scaling] [joint]

Every contender runs in fresh processes, with all the cores. Imports and simulation are not timed.
"Cold" has no compilation cache, and "compiled" is a second call. "Cores" is CPU over wall time.
"""

import functools
import multiprocessing
import os
import sys
import threading
import time
import tracemalloc
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import numpy as np

import smcjax as smc
from benchmarks import batch_cases as cases
from benchmarks.timing import print_machine, print_table

CORES = os.cpu_count()


def processes(count, *set_up):
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), *set_up)


def afresh(function, *arguments):
    with processes(1) as pool:
        return pool.submit(function, *arguments).result()


def hmm_start(y):
    initial, transition, *normal = cases.hmm_start(y)
    emissions = smc.dist.Normal(*normal)
    return smc.HMM(initial_probs=initial, transition_probs=transition, emissions=emissions)


def clocked(function, *arguments, **options):
    """The seconds of one call, the CPU seconds, and its result."""
    began, used = time.perf_counter(), time.process_time()
    with warnings.catch_warnings(action="ignore"):
        result = function(*arguments, **options)
    return time.perf_counter() - began, time.process_time() - used, result


def timed(name, panel, **options):
    """One call, from NumPy arrays to the results. Given starts are built beforehand."""
    jax.config.update("jax_enable_x64", name != "volatility")
    model = {
        "arma": lambda: smc.models.ARMA(ar=[0, 0], ma=[0]),
        "hmm, given starts": lambda: dict(enumerate(map(hmm_start, panel))),
        "hmm, own starts": lambda: functools.partial(smc.HMM.from_data, num_states=3),
        "volatility": smc.models.StochasticVolatility,
    }[name]()
    options |= {"key": jax.random.key(0) if name == "volatility" else None, "progress": False}
    return clocked(lambda: smc.fit_batch(model, smc.Panel(panel), **options))


def cold_and_warm(name, panel):
    (*cold, fits), (*warm, _) = timed(name, panel), timed(name, panel)
    return cold, warm, fits.log_likelihood, fits.converged, jax.tree.leaves(fits.model)


def race(name, panel, peers):
    cold, warm, ours, converged, _ = afresh(cold_and_warm, name, panel)
    rows = [[title, a, used / a] for title, (a, used) in {"cold": cold, "compiled": warm}.items()]
    print_table([f"{name}: {converged.sum()} converged", "Seconds", "Cores"], rows)
    rows = []
    for peer, arguments in peers.items():
        with processes(CORES, peer, [a[0] for a in arguments]) as pool:  # each imports, and fits
            list(pool.map(time.sleep, [3] * CORES))
            each = functools.partial(clocked, peer)
            seconds, _, found = clocked(lambda: list(pool.map(each, *arguments, chunksize=10)))  # noqa: B023
        _, used, theirs = np.transpose(found)
        shares = (f"{np.mean(a >= b - 1e-3):.1%}" for a, b in ((ours, theirs), (theirs, ours)))
        ratios = seconds / cold[0], seconds / warm[0]
        rows.append([peer.__name__, seconds, used.sum() / seconds, *ratios, *shares])
    titles = "Ours within 1e-3 or above", "Theirs within 1e-3 or above"
    print_table(["Peer", "Seconds", "Cores", "Ratio, cold", "Ratio, compiled", *titles], rows)


def arma():
    panel = cases.arma_panel(1000)
    race("arma", panel, {cases.statsmodels_default: [panel], cases.statsmodels_lean: [panel]})


def hmm():
    panel = cases.hmm_panel(1000)
    race(
        "hmm, given starts", panel, {cases.hmmlearn_tuned: [panel, [*map(cases.hmm_start, panel)]]}
    )
    race(
        "hmm, own starts", panel, {cases.hmmlearn_default: [panel], cases.hmmlearn_scaled: [panel]}
    )


def loop_of_fits(panel):
    """The second time round, when every length and sample size has been compiled."""

    def fit_all():
        keys = (jax.random.fold_in(jax.random.key(0), i) for i in range(len(panel)))
        model = smc.models.StochasticVolatility()
        return [smc.fit(model, y, key=key).model for y, key in zip(panel, keys, strict=True)]

    (*cold, _), (*warm, models) = clocked(fit_all), clocked(fit_all)
    return cold, warm, np.transpose([jax.tree.leaves(model) for model in models])


def volatility():
    panel, truths = cases.volatility_panel(100)
    cold, warm, _, converged, estimates = afresh(cold_and_warm, "volatility", panel)
    runs, rows = {"fit_batch": (cold, warm, estimates), "fit": afresh(loop_of_fits, panel)}, []
    for title, (cold, warm, estimates) in runs.items():
        with processes(CORES) as pool:
            estimates = np.transpose(estimates).astype(float)
            short = np.array(list(pool.map(cases.volatility_shortfall, panel, estimates, truths)))
        rows.append([title, cold[0], warm[0], warm[1] / warm[0], short.mean(), short.max()])
    titles = "Seconds, cold", "Compiled", "Cores", "Mean shortfall, nats", "Worst"
    print_table([f"volatility: {converged.sum()} converged", *titles], rows)


def resident_megabytes():
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6


def time_and_memory(count):
    """Results are what Python and NumPy allocate for them, by a count on a thousand series."""
    timed("arma", cases.arma_panel(5000, 100))
    tracemalloc.start()
    *_, few = timed("arma", cases.arma_panel(1000, 100))
    held = tracemalloc.get_traced_memory()[0]
    del few
    results = (held - tracemalloc.get_traced_memory()[0]) * count / 1e9
    tracemalloc.stop()
    panel, samples, done = smc.Panel(cases.arma_panel(count, 100)), [], threading.Event()

    def watch():
        while not done.wait(0.02):
            samples.append(resident_megabytes())

    before = resident_megabytes()
    threading.Thread(target=watch).start()
    try:
        seconds, used, _ = clocked(smc.fit_batch, smc.models.ARMA(ar=[0, 0], ma=[0]), panel)
    finally:
        done.set()
    memory = panel.y.nbytes / 1e6, results, max(samples) - before - results
    return [f"{count:,}", seconds, 1e3 * seconds / count, used / seconds, *memory]


def scaling():
    """Needs Linux, for the memory."""
    rows = [afresh(time_and_memory, count) for count in (10_000, 100_000)]
    titles = "Seconds, compiled", "ms a series", "Cores", "Data, MB", "Results", "Peak beyond them"
    print_table(["ARMA series of 100 steps", *titles], rows)


def joint_rows():
    timed("arma", cases.arma_panel(8), shared="ma")
    runs = {n: timed("arma", cases.arma_panel(n), shared="ma") for n in (250, 1000)}
    return [[n, seconds, fits.converged.sum()] for n, (seconds, _, fits) in runs.items()]


def joint():
    print_table(["ARMA series that share ma", "Seconds, compiled", "Converged"], afresh(joint_rows))


if __name__ == "__main__":
    os.environ.update(JAX_ENABLE_COMPILATION_CACHE="false")
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    print_machine()
    for name in sys.argv[1:] or ["arma", "hmm", "volatility", "scaling", "joint"]:
        globals()[name]()
