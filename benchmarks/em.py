"""EM, beside a release's. `python -m benchmarks.em [case ...]`

Each case runs in a new process with no disk cache, so its first fit is cold. The release takes
minutes for some fits, so it is given one key, and the longest need `--beside all`.
The real series need SMCJAX_DATA.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import time
import warnings

import jax
import numpy as np

import smcjax as smc
from benchmarks import cases
from benchmarks.release import RELEASE, ROOT, unpacked
from benchmarks.timing import print_machine, print_table

REAL = cases.NAMES[:6]
LONG = "sv_gbp_usd_1997", "sv_oil", "thalamic_binomial_ar1", "linear_singular_maximum"


def local_level():
    return smc.models.LocalLevel(), smc.datasets.load("nile").y, {}


def linear(states, channels, noise, num_steps):
    """The loadings are held, which identifies the state."""
    random, eye = np.random.default_rng(states), np.eye(states)
    model = smc.LinearGaussian(
        initial_mean=np.zeros(states),
        initial_cov=eye,
        transition_matrix=0.9 * np.linalg.qr(random.normal(size=eye.shape))[0],
        transition_cov=0.2 * eye,
        observation_matrix=random.normal(size=(channels, states)),
        observation_cov=noise * np.eye(channels),
    )
    y = np.asarray(smc.simulate(model, num_steps, key=jax.random.key(0))[1])
    start = model.replace(
        transition_matrix=0.5 * eye, transition_cov=eye, observation_cov=np.eye(channels)
    )
    return start, y, {"fixed": ("initial_mean", "initial_cov", "observation_matrix")}


def chain(size, stay):
    return stay * np.eye(size) + (1 - stay) / size


def overlapping(size, num_steps):
    """Neighbouring means are one and a half standard deviations apart."""
    means = 1.5 * np.arange(size)
    model = smc.HMM(transition_probs=chain(size, 0.6), emissions=smc.dist.Normal(means, 1.0))
    y = np.asarray(smc.simulate(model, num_steps, key=jax.random.key(0))[1])
    emissions = smc.dist.Normal(np.quantile(y, (np.arange(size) + 0.5) / size), np.ones(size))
    first = np.full(size, 1 / size)
    start = smc.HMM(initial_probs=first, transition_probs=chain(size, 0.3), emissions=emissions)
    return start, y, {"fixed": "initial_probs"}


EXACT = {
    "nile_local_level": local_level,
    "linear_2_states": lambda: linear(2, 2, 2.0, 500),
    "linear_3_states": lambda: linear(3, 4, 1.0, 1000),
    "linear_singular_maximum": lambda: linear(4, 6, 4.0, 120),
    "hmm_2_states": lambda: overlapping(2, 2000),
    "hmm_3_states": lambda: overlapping(3, 2000),
    "hmm_4_states": lambda: overlapping(4, 2000),
}


def timed(model, y, **options):
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        fit = smc.fit(model, y, optimizer=smc.EM(), **options)
    row = {"seconds": time.perf_counter() - start, "steps": len(fit.history)}
    return fit, row | {"status": fit.status.partition(":")[0]}


def fits(name, keys):
    if name in EXACT:
        jax.config.update("jax_enable_x64", True)
        model, y, options = EXACT[name]()
        fit, row = timed(model, y, **options)
        yield row | {"value": fit.log_likelihood, "fall": max(0.0, -np.diff(fit.history).min())}
        return
    case = cases.case(name)
    for seed in range(keys):
        fit, row = timed(case.model(), case.y, inputs=case.inputs, key=jax.random.key(seed))
        yield row | {"short": float(case.exact(fit.model)[0])}


def measured(tree, name, keys):
    if tree is None:
        return [dict.fromkeys(("seconds", "steps", "short", "value", "status"), np.nan)]
    path = os.pathsep.join([str(tree), str(ROOT)])
    variables = dict(os.environ, PYTHONPATH=path, JAX_ENABLE_COMPILATION_CACHE="false")
    command = [sys.executable, "-P", __file__, name, "--keys", str(keys), "--here"]
    return json.loads(subprocess.check_output(command, env=variables).splitlines()[-1])


def real_row(release, name, keys):
    (then,), now = measured(release, name, 1), measured(ROOT, name, keys)
    steps, cold = [row["steps"] for row in now], now[0]["seconds"]
    good = sum(row["short"] <= 0.05 and row["status"] == "converged" for row in now)
    return (
        *(name, then["steps"], f"{statistics.median(steps):g} ({max(steps)})"),
        *(then["seconds"], cold, then["seconds"] / cold),
        statistics.median(row["seconds"] for row in now[1:] or now),
        *(then["short"], max(row["short"] for row in now), f"{good} of {keys}"),
    )


def exact_row(release, name):
    (then,), (now,) = (measured(tree, name, 1) for tree in (release, ROOT))
    pairs = (row[field] for field in ("steps", "seconds", "status") for row in (then, now))
    return name, *pairs, now["value"] - then["value"], now["fall"]


def report(release, names, keys, skipped):
    print_machine()
    trees = {name: None if name in skipped else release for name in names}
    both = "E-steps: release", "now", "cold, s: release", "now"
    if real := [name for name in names if name not in EXACT]:
        header = "times as fast", "warm, s", "nats short: release", "now, at worst", "within 0.05"
        print_table(("series", *both, *header), (real_row(trees[a], a, keys) for a in real))
    if exact := [name for name in names if name in EXACT]:
        header = "status: release", "now", "nats above the release", "largest fall"
        print_table(("model", *both, *header), (exact_row(trees[a], a) for a in exact))


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("names", nargs="*", default=[*REAL, *EXACT])
    parser.add_argument("--keys", type=int, default=10)
    parser.add_argument("--release", default=RELEASE)
    parser.add_argument("--beside", choices=["none", "quick", "all"], default="quick")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.here:
        print(json.dumps(list(fits(*options.names, options.keys))))
    else:
        skipped = {"none": options.names, "quick": LONG, "all": ()}[options.beside]
        with unpacked(options.release) as release:
            report(release, options.names, options.keys, skipped)
