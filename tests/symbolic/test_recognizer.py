import itertools

import jax
import numpy as np
import pytest

from smcjax.symbolic import Alphabet, Elman, Recognizer

KEY = jax.random.key(0)
TEXTS = ["".join(text) for length in range(8) for text in itertools.product("12", repeat=length)]
STRINGS = [Alphabet("12").encode(text) for text in TEXTS]
LABELS = [text.count("2") % 2 == 1 for text in TEXTS]


@pytest.fixture(scope="module")
def untrained():
    return Recognizer(network=Elman.random(num_symbols=2, num_units=16, key=KEY))


@pytest.fixture(scope="module")
def parity(untrained):
    return untrained.fit(STRINGS, LABELS, num_epochs=300)


def test_a_network_learns_an_odd_number_of_twos(parity):
    assert parity.accepts(STRINGS).tolist() == LABELS


def test_its_extracted_automaton_is_right_on_strings_of_length_1000(parity):
    automaton = parity.extract_automaton(STRINGS, key=KEY)
    assert automaton.transitions.tolist() == [[0, 1], [1, 0]]
    long = np.random.default_rng(0).integers(2, size=(200, 1000))
    np.testing.assert_array_equal(automaton.accepts(long), long.sum(axis=1) % 2 == 1)


def test_a_language_of_four_states_is_extracted_too(untrained):
    """Tomita's fourth language: never three 1s in a row."""
    recognizer = untrained.fit(STRINGS, ["111" not in text for text in TEXTS], num_epochs=300)
    automaton = recognizer.extract_automaton(STRINGS, key=KEY)
    assert automaton.transitions.tolist() == [[1, 0], [2, 0], [3, 0], [3, 3]]
    assert automaton.accepting.tolist() == [True, True, True, False]


def test_extraction_refuses_an_automaton_that_disagrees_with_the_network(parity):
    with pytest.raises(ValueError, match="No automaton of at most 1 clusters"):
        parity.extract_automaton(STRINGS, key=KEY, max_clusters=1)


def test_misuse_is_named(untrained):
    with pytest.raises(ValueError, match="not fitted"):
        untrained.accepts(STRINGS)
    for labels in LABELS[1:], [2] * len(LABELS):
        with pytest.raises(ValueError, match="True or False for each of the 255 strings"):
            untrained.fit(STRINGS, labels)
