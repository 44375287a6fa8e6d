"""Known answers for the predictors of symbols, and how their time grows with the length.

python -m benchmarks.symbolic_checks [gradients] [automata] [dimension] [scaling]
"""

import functools
import itertools
import sys

import jax
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

from benchmarks.symbolic import NUM_KEYS, laser
from benchmarks.timing import print_machine, print_table, side_by_side
from smcjax import symbolic

LANGUAGES = {
    "an odd number of 2s": lambda text: text.count("2") % 2 == 1,
    "never 111": lambda text: "111" not in text,
}


def gradients():
    """One step of plain descent over one window moves the weights by the gradient."""
    symbols, worst = laser()[0][:1000], 0.0
    settings = {"optimizer": optax.sgd(1.0), "window": len(symbols), "num_epochs": 1}
    with jax.enable_x64(True):
        for key in map(jax.random.key, range(NUM_KEYS)):
            network = symbolic.Elman.random(num_symbols=4, num_units=16, key=key)
            backward, forward = (
                ravel_pytree(network)[0] - ravel_pytree(network.fit(symbols, trainer=trainer))[0]
                for trainer in (symbolic.BPTT(**settings), symbolic.RTRL(**settings))
            )
            worst = max(worst, np.linalg.norm(forward - backward) / np.linalg.norm(backward))
    print(f"RTRL against BPTT: the largest relative difference of gradients is {worst:.1e}\n")


def automata():
    alphabet, random, rows = symbolic.Alphabet("12"), np.random.default_rng(0), []
    short = [np.array(s, int) for n in range(8) for s in itertools.product((0, 1), repeat=n)]
    # The share of 1s varies, so that both languages have members and non-members.
    long = (random.random((200, 1000)) > np.linspace(0.02, 0.5, 200)[:, None]).astype(int)
    for name, language in LANGUAGES.items():
        labels, truth = ([language(alphabet.decode(s)) for s in part] for part in (short, long))
        networks, extracted, sizes = 0, 0, []
        for key in map(jax.random.key, range(NUM_KEYS)):
            network = symbolic.Elman.random(num_symbols=2, num_units=16, key=key)
            recognizer = symbolic.Recognizer(network=network).fit(short, labels)
            automaton = recognizer.extract_automaton(short, key=key)
            networks += recognizer.accepts(long).tolist() == truth
            extracted += automaton.accepts(long).tolist() == truth
            sizes.append(automaton.num_states)
        rows.append([name, sum(truth), networks, extracted, " ".join(map(str, sizes))])
    print_table(["Language", "Members", "Right networks", "Right automata", "States"], rows)


def dimension():
    machine = symbolic.FractalMachine(num_symbols=3, num_clusters=1, contraction=0.5)
    sequences = np.random.default_rng(0).integers(3, size=(NUM_KEYS, 100_000))
    found = [symbolic.box_dimension(machine.states(symbols)) for symbols in sequences]
    print(f"Box dimension: {min(found):.4f} to {max(found):.4f}; exact {np.log2(3):.4f}\n")


def scaling():
    source = symbolic.Markov(num_symbols=4, order=8).fit(laser()[0])
    symbols, rows = np.asarray(source.sample(10**6, key=jax.random.key(0))), []
    models = {
        "Markov, order 8": symbolic.Markov(num_symbols=4, order=8),
        "variable, 150 contexts": symbolic.VariableMarkov(num_symbols=4, max_contexts=150),
    }
    for (name, model), length in itertools.product(models.items(), (10**4, 10**5, 10**6)):
        fit = functools.partial(model.fit, symbols[:length])
        score = functools.partial(fit().score, symbols[:length])
        warm, first = side_by_side({"fit": fit, "score": score}, rounds=5)
        rows.append([name, length, *(1e9 * s / length for s in warm.values()), first["score"]])
    print_table(["Model", "Symbols", "Fit, ns a symbol", "Score, ns a symbol", "Compile, s"], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (gradients, automata, dimension, scaling)}
    print_machine()
    for name in sys.argv[1:] or parts:
        parts[name]()
