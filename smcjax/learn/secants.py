"""Limited-memory BFGS, on top of any preconditioner H₀ that can only be applied to the score.

For moves s, with the falls y of the score g over them, and R the upper triangle of S Yᵀ,

    R a = S g,    r = H₀ g - (H₀ Y)ᵀ a,    Rᵀ b = diag(R) a - Y r,    H g = r + Sᵀ b

These are the two loops of Nocedal's recursion. It all takes NumPy arrays or traced ones.
"""

from typing import NamedTuple

import numpy as np

from smcjax.core.control import namespace, where
from smcjax.core.types import AnyArray


class Secants(NamedTuple):
    """The last M pairs as `(M, P)` rows, oldest first. An unused row is 0.

    Attributes:
        moves, falls, preconditioned: s, y and H₀ y.
        inverse: `(M, M)` R⁻¹, from which the oldest pair leaves with its row and column.
    """

    moves: AnyArray
    falls: AnyArray
    preconditioned: AnyArray
    inverse: AnyArray

    @staticmethod
    def empty(count: int, size: int) -> "Secants":
        rows = np.zeros((count, size))
        return Secants(rows, rows, rows, np.zeros((count, count)))

    def adding(self, move: AnyArray, fall: AnyArray, preconditioned: AnyArray) -> "Secants":
        """A pair that does not show a concave function is left out."""
        xp, curvature = namespace(self, move, fall, preconditioned), move @ fall
        is_concave = (curvature > 0) & xp.isfinite(curvature + preconditioned @ fall)
        kept, newest = self.inverse[1:, 1:], 1 / xp.where(is_concave, curvature, 1)
        column = xp.append(-kept @ (self.moves[1:] @ fall), 1) * newest
        new = Secants(
            xp.vstack([self.moves[1:], move]),
            xp.vstack([self.falls[1:], fall]),
            xp.vstack([self.preconditioned[1:], preconditioned]),
            xp.column_stack([xp.vstack([kept, xp.zeros(len(kept))]), column]),
        )
        return where(is_concave, new, self)

    def direction(self, score: AnyArray, plain: AnyArray, least_scale: float = 0.0) -> AnyArray:
        """H g, given g and H₀ g. First H₀ is scaled to the curvature of the newest pair."""
        xp, curvatures = namespace(self, score), (self.moves * self.falls).sum(axis=1)
        expected = self.preconditioned[-1] @ self.falls[-1]
        scale = xp.where(expected > 0, curvatures[-1], 1) / xp.where(expected > 0, expected, 1)
        first = self.inverse @ (self.moves @ score)
        rest = xp.maximum(scale, least_scale) * (plain - first @ self.preconditioned)
        return rest + (curvatures * first - self.falls @ rest) @ self.inverse @ self.moves
