"""NNL against the number of contexts, for every predictor of symbols, over ten keys.

    python -m benchmarks.symbolic                             # everything
    python -m benchmarks.symbolic --tasks laser --models EKF  # one part

Each part saves its results. The tables and the figure show all the parts saved so far.
"""

import argparse
import collections
import functools
import json
import time
from pathlib import Path

import jax
import numpy as np

import smcjax as smc
from benchmarks.timing import print_machine, print_table
from smcjax import symbolic
from smcjax.symbolic.sequences import DEPTH_PROBS

NUM_KEYS = 10
CONTEXTS = (10, 30, 75, 150, 300)
ORDERS = (1, 2, 3, 4, 6, 8, 10)
HIDDEN_STATES = (4, 10, 30)
LEVELS = ((2, 2), (3, 3), (4, 4), (5, 6), (7, 10))
NETWORK = 0  # in place of a number of contexts, for a network's own readout


def laser():
    symbols = symbolic.quantize(np.diff(smc.datasets.load("santafe_laser").y), [-58, 0, 58])
    return symbols[:8000], symbols[8000:10000]


def grammar_strings():
    """A string has 6.5 symbols on average, so each part has about 6,000."""
    return [symbolic.nested_strings(925, key=k) for k in jax.random.split(jax.random.key(0))]


def grammar():
    return [np.concatenate(strings) for strings in grammar_strings()]


def markov(train, key):
    return {n: symbolic.Markov(num_symbols=4, order=n).fit(train) for n in ORDERS}


def variable(train, key):
    return {n: symbolic.VariableMarkov(num_symbols=4, max_contexts=n).fit(train) for n in CONTEXTS}


def fractal(train, key):
    machine = functools.partial(symbolic.FractalMachine, num_symbols=4, contraction=0.5)
    return {n: machine(num_clusters=n).fit(train, key=key) for n in CONTEXTS}


def neural(trainer, train, key):
    weights, clusters = jax.random.split(key)
    network = symbolic.Elman.random(num_symbols=4, num_units=16, key=weights)
    if trainer:
        network = network.fit(train, trainer=trainer)
    machine = functools.partial(symbolic.NeuralMachine, network=network)
    machines = {n: machine(num_clusters=n).fit(train, key=clusters) for n in CONTEXTS}
    return machines | ({NETWORK: network} if trainer else {})


def hidden_markov(train, key):
    starts = {n: smc.HMM.from_data(train, n, smc.dist.Categorical, key=key) for n in HIDDEN_STATES}
    return {n: symbolic.HiddenMarkov(hmm=start).fit(train) for n, start in starts.items()}


TASKS = {"laser": laser, "grammar": grammar}
MODELS = {
    "Markov": markov,
    "variable": variable,
    "fractal": fractal,
    "untrained": functools.partial(neural, None),
    "BPTT": functools.partial(neural, symbolic.BPTT()),
    "RTRL": functools.partial(neural, symbolic.RTRL()),
    "EKF": functools.partial(neural, symbolic.EKF()),
    "HMM": hidden_markov,
}


def surprises(model, train, test):
    """-log₄ p of each test symbol. Their mean is `model.score(test, past=train)`."""
    probs = np.asarray(model.predict(np.append(train[-1], test[:-1]), past=train[:-1]), float)
    return -np.log(probs[np.arange(len(test)), test]) / np.log(4)


def closing_levels():
    """For each test symbol of the grammar: k for the k-th closing bracket of a string, else 0."""
    depths = [len(string) // 2 for string in grammar_strings()[1]]
    return np.concatenate([np.maximum(np.arange(1 - depth, depth + 1), 0) for depth in depths])


def source_nnl():
    """What the grammar's own probabilities score on the test part."""
    depths = np.array([len(string) // 2 for string in grammar_strings()[1]])
    bits = depths - np.log2(DEPTH_PROBS)[depths - 1]
    return bits.sum() / 2 / (2 * depths.sum())


def measure(task, name):
    """For each size, a row for each key: contexts, NNL, and on the grammar the NNL by level."""
    train, test = TASKS[task]()
    level = closing_levels()
    groups = [(low <= level) & (level <= high) for low, high in LEVELS if task == "grammar"]
    rows = collections.defaultdict(list)
    for seed in range(1 if name in ("Markov", "variable") else NUM_KEYS):
        for size, model in MODELS[name](train, jax.random.key(seed)).items():
            each = surprises(model, train, test)
            contexts = getattr(model, "num_contexts", size)
            rows[size].append([contexts, each.mean(), *(each[group].mean() for group in groups)])
    return rows


def saved(folder, task):
    paths = {name: folder / f"{task}-{name}.json" for name in MODELS}
    return {
        name: {int(size): np.array(rows) for size, rows in json.loads(path.read_text()).items()}
        for name, path in paths.items()
        if path.exists()
    }


def spread(values):
    return f"{values.mean():.3f}" + (f" ± {values.std(ddof=1):.3f}" if len(values) > 1 else "")


def tabulate(task, results):
    print(f"{task}: test NNL, as the mean ± the standard deviation over keys\n")
    print_table(
        ["Contexts", *CONTEXTS, "own readout"],
        [
            [name, *(spread(sizes[n][:, 1]) if n in sizes else "" for n in (*CONTEXTS, NETWORK))]
            for name, sizes in results.items()
            if name not in ("Markov", "HMM")
        ],
    )
    for name, label in ("Markov", "Markov order"), ("HMM", "HMM states"):
        if sizes := results.get(name):
            contexts = ["contexts", *(int(rows[0, 0]) for rows in sizes.values())]
            scores = ["NNL", *(spread(rows[:, 1]) for rows in sizes.values())]
            print_table([label, *sizes], [contexts, scores] if name == "Markov" else [scores])


def tabulate_levels(results):
    print(f"grammar: the source scores {source_nnl():.3f}. NNL of the k-th closing bracket:\n")
    rows = []
    for name, sizes in results.items():
        for size in sorted({max(sizes)} | (sizes.keys() & {NETWORK})):
            label = f"{name}, {size or 'own readout'}"
            rows.append([label, *(f"{nnl:.3f}" for nnl in sizes[size][:, 2:].mean(axis=0))])
    print_table(["k", *(low if low == high else f"{low} to {high}" for low, high in LEVELS)], rows)


def plot(results, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 4.6), layout="constrained")
    for axes, (task, models) in zip(figure.subplots(1, 2), results.items(), strict=True):
        for name, sizes in models.items():
            color = f"C{list(MODELS).index(name)}"
            rows = np.array([rows[:, :2] for size, rows in sizes.items() if size != NETWORK])
            (contexts, nnl), error = rows.mean(axis=1).T, rows[..., 1].std(axis=1)
            axes.errorbar(contexts, nnl, error, color=color, marker="o", ms=4, label=name)
            if NETWORK in sizes:
                own = sizes[NETWORK][:, 1].mean()
                axes.axhline(own, color=color, ls="--", lw=1, label=f"{name}, own readout")
        if task == "grammar":
            axes.axhline(source_nnl(), color="black", ls=":", label="the source")
        axes.set(title=task, xscale="log", xlabel="contexts (HMM: states)", ylabel="test NNL")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--tasks", nargs="*", choices=TASKS, default=list(TASKS))
    parser.add_argument("--models", nargs="*", choices=MODELS, default=list(MODELS))
    parser.add_argument("--folder", type=Path, default=Path("build/symbolic"))
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    print_machine()
    for task in options.tasks:
        for name in options.models:
            start = time.process_time()
            (options.folder / f"{task}-{name}.json").write_text(json.dumps(measure(task, name)))
            print(f"{task}, {name}: {time.process_time() - start:.0f} s of CPU\n", flush=True)
    results = {task: saved(options.folder, task) for task in TASKS}
    for task, models in results.items():
        tabulate(task, models)
    tabulate_levels(results["grammar"])
    plot(results, options.folder / "symbolic.png")


if __name__ == "__main__":
    main()
