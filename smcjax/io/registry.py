"""The classes that a saved file may name. Nothing else is ever looked up by its name."""

from smcjax import dist, models
from smcjax.calcium import Calcium
from smcjax.core.model import Model
from smcjax.discrete.forward_backward import ForwardBackward
from smcjax.discrete.grid import Grid
from smcjax.discrete.hmm import HMM
from smcjax.gaussian.kalman import Kalman
from smcjax.gaussian.laplace import LaplaceApproximation
from smcjax.gaussian.linear_gaussian import LinearGaussian
from smcjax.gaussian.nonlinear import ExtendedKalman, UnscentedKalman
from smcjax.learn.em import EM
from smcjax.learn.iterated.optimizer import IteratedFiltering
from smcjax.learn.newton import Newton
from smcjax.particle.engine import Particles

_MODELS = {name: getattr(models, name) for name in models.__all__}
_DIST = {name: getattr(dist, name) for name in dist.__all__ if name != "Simulator"}
_METHODS = ExtendedKalman, ForwardBackward, Grid, Kalman, LaplaceApproximation, UnscentedKalman

RECORDS: dict[str, type] = {
    "smcjax.HMM": HMM,
    "smcjax.LinearGaussian": LinearGaussian,
    "smcjax.calcium.Calcium": Calcium,
    **{f"smcjax.models.{name}": cls for name, cls in _MODELS.items() if issubclass(cls, Model)},
    **{f"smcjax.dist.{name}": cls for name, cls in _DIST.items() if isinstance(cls, type)},
}
"""Models and distributions, under their public names."""

SETTINGS: dict[str, type] = {
    f"smcjax.{cls.__name__}": cls for cls in (*_METHODS, Particles, EM, Newton, IteratedFiltering)
}
"""Methods and optimisers."""


def name_in(registry: dict[str, type], cls: type) -> str | None:
    return next((name for name, known in registry.items() if known is cls), None)


def class_in(registry: dict[str, type], name: str) -> type:
    if name not in registry:
        raise ValueError(
            f"The file names the class {name!r}, which this release does not have. Upgrade smcjax."
        )
    return registry[name]
