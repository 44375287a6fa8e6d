import jax
import numpy as np
import pytest

from smcjax.symbolic import Alphabet, nested_strings, quantize


def test_a_tie_goes_to_the_upper_symbol():
    assert quantize([-59, -58, -1, 0, 57.9, 58], [-58, 0, 58]).tolist() == [0, 1, 1, 2, 2, 3]


def test_text_is_encoded_by_position_and_decoded_back():
    alphabet = Alphabet.from_text("Tiňo noň")
    assert alphabet.characters == " Tinoň"
    assert alphabet.encode("ňT o").tolist() == [5, 1, 0, 4]
    assert alphabet.decode([5, 1, 0, 4]) == "ňT o"
    assert alphabet.decode(alphabet.encode("")) == ""


def test_nested_strings_follow_the_grammar_and_its_depths():
    size = 20_000
    strings = nested_strings(size, key=jax.random.key(0))
    for text in map(Alphabet("1234").decode, strings[:500]):
        while text:
            assert text[0] + text[-1] in ("13", "24")
            text = text[1:-1]
    wanted = np.array([0, 0.345, 0.206, 0.136, 0.103, *6 * [0.035]])
    found = np.bincount([len(string) // 2 for string in strings]) / size
    assert np.all(np.abs(found - wanted) <= 4 * np.sqrt(wanted * (1 - wanted) / size))
    symbols = np.concatenate(strings)
    assert np.mean(symbols[symbols < 2]) == pytest.approx(0.5, abs=4 * (2 * len(symbols)) ** -0.5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: quantize([1, np.nan], [0]), r"series\[1\] is nan"),
        (lambda: quantize(np.ma.array([1, 2], mask=[0, 1]), [0]), r"series\[1\] is nan"),
        (lambda: quantize([], [0]), "T at least 1"),
        (lambda: quantize([1], [1, 0]), "increasing"),
        (lambda: Alphabet("aba"), "each once"),
        (lambda: Alphabet("ab").encode("abc"), r"text\[2\] is 'c', an unknown symbol"),
        (lambda: Alphabet("ab").decode([-1]), "unknown symbol"),
        (lambda: nested_strings(3), "needs a key"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_a_tie_in_single_precision_goes_to_the_upper_symbol():
    assert quantize(np.float32([0.7, 0.9]), [0.7, 0.9]).tolist() == [1, 2]
