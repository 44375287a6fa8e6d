"""Parameters whose shapes follow from a model's orders and sizes."""

from collections.abc import Mapping

import numpy as np

from smcjax.core.leaves import as_parameter
from smcjax.core.model import Model


def fill_in(model: Model, defaults: Mapping[str, np.ndarray], sizes: str) -> None:
    """Give each field that is `None` its default. Any other needs the shape of that default.

    Args:
        sizes: the settings that the shapes follow from, for the error.
    """
    owner, values = type(model).__name__, vars(model)
    for name, default in defaults.items():
        value = as_parameter(f"{owner}.{name}", default if values[name] is None else values[name])
        if value.size == default.size == 1:
            value = value.reshape(default.shape)
        if value.shape != default.shape:
            raise ValueError(
                f"{owner}.{name} has shape {value.shape}, but {sizes} need shape {default.shape}. "
                f"Give it that shape, or pass {name}=None to start it from the data."
            )
        values[name] = value
