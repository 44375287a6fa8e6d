"""The posterior of a particle method."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from smcjax.core.posterior import Posterior
from smcjax.core.record import static
from smcjax.core.types import PyTree
from smcjax.particle.pairs import Lagged, Smoothed


class ParticlePosterior(Posterior):
    """What `Particles` returns.

    Attributes:
        ess: `(T,)` the effective sample size of the filter after each step, counting any
            look-ahead weight. A value near 1 means that the step rests on one particle.
        collapsed: `(T,)` whether a step rests on too few particles, or they miss a mode there. If
            any does, do not trust the result.
    """

    ess: Array
    collapsed: Array
    _states: Any
    _pairs: Smoothed | None
    _lost: Array
    _proposals: tuple[str, str] = static()

    @property
    def particles(self) -> PyTree:
        """With leaves `(T, N, ...)`."""
        return self._states.points

    @property
    def weights(self) -> Array:
        """`(T, N)`, summing to 1 at each step."""
        return self._blank(self._states.weights)

    @property
    def lags(self) -> Array:
        """`(T,)` how many later observations each state is conditioned on, if a lag limits that."""
        if not isinstance(self._pairs, Lagged):
            raise AttributeError('Only a smoother with a lag, such as "fixed-lag", has lags.')
        return self._pairs.lags

    @property
    def proposal(self) -> Any:
        """The name of the proposal that ran, or a list of them for stacked results."""
        return np.array(self._proposals)[np.asarray(self._lost, int)].tolist()

    def _expect_pairs(self, function: Callable[[PyTree, PyTree], PyTree]) -> PyTree:
        _, model, series, _ = self._source
        assert self._pairs is not None
        return self._pairs.expect(lambda _, p, x: function(p, x), model, series, model)
