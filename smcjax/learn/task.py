"""A fit as a `Task`: a generator that yields each call of a pure function, and is sent the result.

So one fit can make its calls on the host, and a batch can compile those of many fits together.
"""

import dataclasses
from collections.abc import Callable, Generator
from typing import Any, TypeAlias, TypeVar

import numpy as np
from jax import Array

from smcjax.core.model import Model
from smcjax.core.types import PyTree
from smcjax.learn.covariance import CovarianceEstimate
from smcjax.learn.state import FitState
from smcjax.learn.status import Verdict

Result = TypeVar("Result")
Call: TypeAlias = tuple[Callable[..., PyTree], tuple[PyTree, ...]]
Task: TypeAlias = Generator[Call, PyTree, Result]
Trace: TypeAlias = list[tuple[float, Array]]


@dataclasses.dataclass
class OptimizationResult:
    """Where a loop stopped. `trace` has each iteration's log-likelihood and `entries`."""

    state: FitState
    verdict: Verdict
    model: Model
    log_likelihood: float
    covariance: CovarianceEstimate | None
    trace: Trace

    @property
    def information(self) -> np.ndarray:
        assert self.covariance is not None
        return np.asarray(self.covariance.information, float)

    @property
    def probed(self) -> Any:
        return self.state._optimizer.probed(self.state._memory)

    @property
    def value(self) -> float:
        """What was maximised."""
        return self.log_likelihood + float(self.state._objective.prior(self.model))


Optimization: TypeAlias = Task[OptimizationResult]
