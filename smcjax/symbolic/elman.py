"""Elman's simple recurrent network.

x[t] = tanh(W x[t - 1] + U[:, s[t]] + b),    p(s[t + 1]) = softmax(V x[t] + c),    x[-1] = 0.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax.core.checks import check_count, check_key
from smcjax.core.leaves import as_parameter, check_values
from smcjax.core.linalg import matmul
from smcjax.symbolic.checks import as_training, check_positive
from smcjax.symbolic.predictor import Predictor
from smcjax.symbolic.sequences import host_generator
from smcjax.symbolic.training import BPTT, Trainer, check_finite


class Elman(Predictor):
    """A network of H tanh units that predicts A symbols. `Elman.random` makes an untrained one.

    Attributes:
        recurrent_weights: `(H, H)` W.
        input_weights: `(H, A)` U.
        bias: `(H,)` b.
        output_weights: `(A, H)` V.
        output_bias: `(A,)` c.
    """

    recurrent_weights: Array
    input_weights: Array
    bias: Array
    output_weights: Array
    output_bias: Array

    @classmethod
    def random(
        cls, *, num_symbols: int, num_units: int, key: Array | None = None, scale: float = 0.5
    ) -> Self:
        """A network whose weights are uniform between ±`scale` / √`num_units`.

        Its contraction bound is about 1.15 × `scale`.
        """
        shapes = _shapes(
            check_count("num_units", num_units), check_count("num_symbols", num_symbols)
        )
        limit = check_positive("scale", scale) / num_units**0.5
        generator = host_generator(check_key(key, "Elman.random draws random weights"))
        weights: dict[str, Any] = {
            name: generator.uniform(-limit, limit, shape) for name, shape in shapes.items()
        }
        return cls(**weights)

    @property
    def num_units(self) -> int:
        return self.input_weights.shape[-2]

    @property
    def num_symbols(self) -> int:
        return self.input_weights.shape[-1]

    def initial_state(self) -> Array:
        return jnp.zeros_like(self.bias)

    def update(self, state: Array, symbol: Array) -> Array:
        drive = self.input_weights[:, symbol] + self.bias
        return jnp.tanh(matmul(self.recurrent_weights, state) + drive)

    def readout(self, state: Array) -> Array:
        return jax.nn.log_softmax(matmul(self.output_weights, state) + self.output_bias)

    def fit(
        self, symbols: Any, *, key: Array | None = None, trainer: Trainer | None = None
    ) -> Self:
        """A copy that is trained from these weights, by `BPTT()` by default. It needs no key."""
        trainer = BPTT() if trainer is None else trainer
        if not isinstance(trainer, Trainer):
            raise TypeError(
                f"trainer is {trainer!r}. Pass symbolic.BPTT(), symbolic.RTRL() or symbolic.EKF()."
            )
        symbols = jnp.asarray(as_training(symbols, self.num_symbols))
        return check_finite(trainer._train(self, symbols))

    def contraction_bound(self) -> Array:
        """‖W‖₂: one symbol multiplies the distance between two states by at most this.

        Below 1, the network forgets at a geometric rate, as a Markov model of variable order does.
        """
        return jnp.linalg.norm(self.recurrent_weights, ord=2)

    def _normalize(self) -> None:
        for name in self._dynamic:
            vars(self)[name] = as_parameter(f"Elman.{name}", getattr(self, name))
        if np.ndim(self.input_weights) != 2:
            raise ValueError(
                f"input_weights has shape {np.shape(self.input_weights)}. Give it a row for each "
                f"unit and a column for each symbol."
            )
        for name, shape in _shapes(self.num_units, self.num_symbols).items():
            if np.shape(getattr(self, name)) != shape:
                raise ValueError(
                    f"{name} has shape {np.shape(getattr(self, name))}, but input_weights has "
                    f"{self.num_units} units and {self.num_symbols} symbols. Give it shape {shape}."
                )
        check_values(self)


def check_network(network: Any) -> None:
    if not isinstance(network, Elman):
        raise TypeError(
            f"network is a {type(network).__name__}. Pass an Elman network, such as "
            f"Elman.random(num_symbols=2, num_units=16, key=key)."
        )


def _shapes(num_units: int, num_symbols: int) -> dict[str, tuple[int, ...]]:
    return {
        "recurrent_weights": (num_units, num_units),
        "input_weights": (num_units, num_symbols),
        "bias": (num_units,),
        "output_weights": (num_symbols, num_units),
        "output_bias": (num_symbols,),
    }
