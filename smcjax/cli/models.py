"""From the command's MODEL to a starting model for each series."""

from argparse import Namespace
from typing import Any

import jax
import numpy as np

from smcjax import dist, models
from smcjax.cli import own_model
from smcjax.cli.data import check_support
from smcjax.cli.tables.options import quoted
from smcjax.cli.tables.records import Recording
from smcjax.cli.values import Setting
from smcjax.core.model import Model
from smcjax.core.record import suggest
from smcjax.discrete.hmm import HMM

READY_MADE = {
    "volatility": (),
    "counts": ("input",),
    "local-level": (),
    "arma": ("input", "order"),
    "armax": ("input", "order"),
    "sarimax": ("input", "order", "seasonal"),
    "hmm": ("states", "emissions", "joint"),
}
_FOR_OWN = "input", "joint"
_MOST_SYMBOLS = 1000
EMISSIONS: dict[str, Any] = {
    "normal": lambda: dist.Normal(0.0, 1.0),
    "student-t": lambda: dist.StudentT(1.0, 0.0, 1.0),
    "laplace": lambda: dist.Laplace(0.0, 1.0),
    "log-normal": lambda: dist.LogNormal(0.0, 1.0),
    "gamma": lambda: dist.Gamma(1.0),
    "poisson": lambda: dist.Poisson(1.0),
    "negative-binomial": lambda: dist.NegativeBinomial(1.0, 1.0),
    "bernoulli": lambda: dist.Bernoulli(probs=0.5),
    "categorical": lambda: dist.Categorical(logits=np.zeros(_MOST_SYMBOLS)),
    "multivariate-normal": lambda: dist.MultivariateNormal(np.zeros(1), np.eye(1)),
}


def flags_of(name: str) -> tuple[str, ...]:
    """Those of the flags that not every model takes, which this one does."""
    if name not in READY_MADE and not own_model.is_own(name):
        raise ValueError(
            f"There is no model {quoted(name)}. {suggest(name, READY_MADE)} "
            f"Give your own as my_model.py:Name."
        )
    return READY_MADE.get(name, _FOR_OWN)


def check_flags(options: Namespace) -> None:
    for flag in sorted({flag for flags in READY_MADE.values() for flag in flags}):
        if getattr(options, flag) and flag not in flags_of(options.model):
            takers = " or ".join(name for name, flags in READY_MADE.items() if flag in flags)
            raise ValueError(f"{options.model} takes no --{flag}. Leave it out, or use {takers}.")
    if options.model != "sarimax" and options.order and len(options.order) != 2:
        raise ValueError(
            f"{options.model} takes two orders, such as --order 2,1. For differences, use sarimax."
        )
    if options.model == "sarimax" and options.order and len(options.order) != 3:
        raise ValueError("sarimax takes three orders, such as --order 0,1,1.")
    if options.seasonal and len(options.seasonal) != 4:
        raise ValueError("--seasonal takes three orders and a period, such as 0,1,1,12.")


def starting_models(
    options: Namespace, recordings: list[Recording], settings: list[Setting]
) -> list[Model]:
    if options.model == "hmm":
        return _hidden_markov(options, recordings)
    if options.model in READY_MADE:
        return [_ready_made(options, recordings[0].inputs)] * len(recordings)
    return [own_model.load(options.model, settings)] * len(recordings)


def _ready_made(options: Namespace, inputs: np.ndarray | None) -> Model:
    weights = None if inputs is None else np.zeros(inputs.shape[1])
    if options.model == "volatility":
        return models.StochasticVolatility()
    if options.model == "counts":
        return models.PoissonAR(coefficients=weights)
    if options.model == "local-level":
        return models.LocalLevel()
    if options.model == "sarimax":
        order, seasonal = options.order or (1, 1, 1), options.seasonal or (0, 0, 0, 0)
        return models.SARIMAX(order=order, seasonal_order=seasonal, coefficients=weights)
    ar, ma = map(np.zeros, options.order or (1, 1))
    if weights is not None:
        kind = models.ARMAX if options.model == "armax" else models.RegressionWithARMAErrors
        return kind(ar=ar, ma=ma, coefficients=weights)
    if options.model == "armax":
        raise ValueError("armax needs an input. Name its column with --input, or use arma.")
    return models.ARMA(ar=ar, ma=ma)


def _hidden_markov(options: Namespace, recordings: list[Recording]) -> list[Model]:
    """A series that gives no start borrows one, and its fit then says what is wrong with it."""
    example = EMISSIONS[options.emissions or "normal"]()
    if isinstance(example, dist.MultivariateNormal) and not options.joint:
        raise ValueError("multivariate-normal needs channels. Pass --column a,b with --joint.")
    starts: dict[int, Model] = {}
    for number, recording in enumerate(recordings):
        check_support(recording, jax.tree.leaves(example._support())[0])
        try:
            starts[number] = HMM.from_data(recording.y, options.states or 2, type(example))
        except ValueError as error:
            failure = f"{quoted(recording.name)}{str(error).removeprefix('y')}"
    if not starts:
        raise ValueError(failure)
    return [starts.get(number, starts[min(starts)]) for number in range(len(recordings))]
