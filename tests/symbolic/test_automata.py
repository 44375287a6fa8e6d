import itertools

import numpy as np
import pytest

from smcjax.symbolic import Automaton, Transducer

STRINGS = [list(s) for length in range(8) for s in itertools.product((0, 1), repeat=length)]


def remainders(modulus, accepted):
    """Reads a binary number, highest digit first."""
    transitions = [[2 * r % modulus, (2 * r + 1) % modulus] for r in range(modulus)]
    return Automaton(transitions=transitions, accepting=[accepted(r) for r in range(modulus)])


def test_an_automaton_accepts_the_multiples_of_three():
    found = remainders(3, lambda r: r == 0).accepts(STRINGS)
    assert found.tolist() == [int("".join(map(str, [0, *s])), 2) % 3 == 0 for s in STRINGS]


def test_minimizing_gives_the_known_numbers_of_states():
    """Divisibility by k 2^n in binary, for odd k, takes k + n states."""
    assert remainders(24, lambda r: r == 0).minimize().num_states == 3 + 3
    small = remainders(12, lambda r: r % 3 == 0).minimize()
    assert small.transitions.tolist() == [[0, 1], [2, 0], [1, 2]]
    assert small.accepting.tolist() == [True, False, False]


def test_minimizing_drops_unreachable_states_and_keeps_distinct_outputs_and_counts():
    cycle = [[0, 0], [2, 2], [3, 3], [4, 4], [1, 1]]
    outputs = [[7, 7], [0, 1], [1, 0], [0, 1], [1, 0]]
    machine = Transducer(transitions=cycle, outputs=outputs, start=2)
    assert machine.minimize().outputs.tolist() == [[1, 0], [0, 1]]
    fitted = machine.fit([0, 0, 1, 1, 0])
    assert fitted.minimize().counts.tolist() == [[2, 0], [1, 0], [0, 1], [0, 1]]


def test_a_transducer_adds_binary_numbers():
    """A symbol is the sum of two digits, lowest first, and the state is the carry."""
    adder = Transducer(transitions=[[0, 0, 1], [0, 1, 1]], outputs=[[0, 1, 0], [1, 0, 1]])
    places = np.arange(12)
    written = adder.transduce((1234 >> places & 1) + (987 >> places & 1))
    assert np.asarray(written) @ 2**places == 1234 + 987


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Automaton(transitions=[[0, 1]]), "names state 1"),
        (lambda: Automaton(transitions=[[0]], start=2), "names state 2"),
        (lambda: Automaton(transitions=[[0.5]]), "table of integers"),
        (lambda: Automaton(transitions=[[0, 1], [0]]), "table of integers"),
        (lambda: Automaton(transitions=[[0], [1]], accepting=[0, 1]), "True or False"),
        (lambda: Automaton(transitions=[[0, 0]], counts=[[1, 2, 3]]), "counts has shape"),
        (lambda: Automaton(transitions=[[0, 0]], counts=[[1, -2]]), "negative"),
        (lambda: Automaton(transitions=[[0]]).accepts([[0]]), "not an acceptor"),
        (lambda: Transducer(transitions=[[0]], outputs=[[0, 1]]), "one output for each"),
        (lambda: remainders(1, bool).accepts([0, 1]), r"pass \[string\]"),
        (lambda: remainders(1, bool).accepts([]), "strings is empty"),
        (lambda: remainders(1, bool).accepts([[0], [1, 2]]), r"strings\[1\]\[1\] is 2"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
