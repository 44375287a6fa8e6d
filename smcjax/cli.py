"""The `smcjax` command."""

import argparse
import sys
import warnings
from collections.abc import Callable, Sequence

import jax
import numpy as np

import smcjax as smc

_MODELS: dict[str, Callable[[smc.datasets.Dataset], smc.Model]] = {
    "volatility": lambda data: smc.models.StochasticVolatility(),
    "counts": lambda data: smc.models.PoissonAR(
        coefficients=None if data.inputs is None else np.zeros(data.inputs.shape[1])
    ),
    "local-level": lambda data: smc.models.LocalLevel(),
}
_NOT_CONVERGED, _BAD_INPUT = 1, 2


def main(arguments: Sequence[str] | None = None) -> int:
    """Exits with 0 on success, 1 if the fit did not converge, and 2 on bad input."""
    parser = argparse.ArgumentParser(prog="smcjax", description=smc.__doc__)
    fit = parser.add_subparsers(dest="command", required=True).add_parser(
        "fit", help="fit a ready-made model, and print its parameters"
    )
    fit.add_argument("model", choices=_MODELS)
    fit.add_argument(
        "--dataset", choices=smc.datasets.NAMES, required=True, help="a bundled series"
    )
    fit.add_argument("--seed", type=int, default=0, help="of the random numbers (default: 0)")
    options = parser.parse_args(arguments)
    data = smc.datasets.load(options.dataset)
    model, key = _MODELS[options.model](data), jax.random.key(options.seed)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The fit of")  # the summary gives the status
            result = smc.fit(model, data.y, inputs=data.inputs, key=key)
    except (ValueError, TypeError) as error:
        print(f"smcjax: {error}", file=sys.stderr)
        return _BAD_INPUT
    print(result.summary())
    return 0 if result.converged else _NOT_CONVERGED
