"""Ways to get symbols: from a real series, from text, and from a recursive grammar."""

import dataclasses
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from smcjax.core.checks import check_count, check_key
from smcjax.symbolic.checks import as_training

DEPTH_PROBS = (0.345, 0.206, 0.136, 0.103, *6 * [0.035])


def quantize(series: Any, cuts: Any) -> np.ndarray:
    """The number of `cuts` at or below each value: a tie goes to the upper symbol."""
    is_single = getattr(series, "dtype", None) == np.float32  # then so are its ties
    cuts = np.asarray(cuts, np.float32 if is_single else float)
    series = np.ma.filled(np.ma.asarray(series, float), np.nan)
    if cuts.ndim != 1 or not cuts.size or not np.isfinite(cuts).all() or (np.diff(cuts) <= 0).any():
        raise ValueError(f"cuts is {cuts}. Give a list of finite, strictly increasing numbers.")
    if series.ndim != 1 or not series.size:
        raise ValueError(f"series has shape {series.shape}. Give shape (T,), with T at least 1.")
    if not np.isfinite(series).all():
        t = np.argmin(np.isfinite(series))
        raise ValueError(f"series[{t}] is {series[t]}, which has no symbol. Drop or fill it.")
    return np.searchsorted(cuts, series, side="right").astype(np.int32)


@dataclasses.dataclass(frozen=True)
class Alphabet:
    """Characters, each of which stands for its position: `Alphabet("ab")` encodes b as 1."""

    characters: str

    def __post_init__(self) -> None:
        if not isinstance(self.characters, str):
            raise TypeError(f"characters is {self.characters!r}. Give a str, such as 'ab'.")
        if not self.characters or len(set(self.characters)) < len(self.characters):
            raise ValueError(
                "An alphabet lists one or more characters, each once. To collect them from a "
                "text, use Alphabet.from_text(text)."
            )

    @classmethod
    def from_text(cls, text: str) -> Self:
        """The characters that occur in a text, in sorted order."""
        return cls("".join(sorted(set(text))))

    def __len__(self) -> int:
        return len(self.characters)

    def encode(self, text: str) -> np.ndarray:
        """The symbol of each character."""
        if not isinstance(text, str):
            raise TypeError(f"text is a {type(text).__name__}. Give a str.")
        position = {character: i for i, character in enumerate(self.characters)}
        try:
            return np.array([position[character] for character in text], np.int32)
        except KeyError as error:
            (unknown,) = error.args
            raise ValueError(
                f"text[{text.index(unknown)}] is {unknown!r}, an unknown symbol. Add it to the "
                f"alphabet, which is {self.characters!r}."
            ) from None

    def decode(self, symbols: Any) -> str:
        """The text that these symbols stand for."""
        return "".join(self.characters[s] for s in as_training(symbols, len(self), least=0))


def nested_strings(num_strings: int, *, key: Array | None = None) -> list[np.ndarray]:
    """Strings of the grammar R → 1R3 | 2R4 | empty, in the symbols of `Alphabet("1234")`.

    Depths 1 to 4 have probabilities 0.345, 0.206, 0.136 and 0.103, and depths 5 to 10 have 0.035
    each. The two brackets are equally likely.
    """
    num_strings = check_count("num_strings", num_strings)
    generator = host_generator(check_key(key, "nested_strings draws random numbers"))
    depths = 1 + generator.choice(len(DEPTH_PROBS), num_strings, p=DEPTH_PROBS)
    openings = (generator.integers(2, size=depth, dtype=np.int32) for depth in depths)
    return [np.concatenate([opening, opening[::-1] + 2]) for opening in openings]


def host_generator(key: Array) -> np.random.Generator:
    """NumPy's generator, seeded by a JAX key. Its draws do not depend on JAX's precision."""
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))
