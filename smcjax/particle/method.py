"""The particle engine."""

import dataclasses
from typing import ClassVar

from smcjax.core.method import Method


@dataclasses.dataclass(frozen=True)
class Particles(Method):
    is_random: ClassVar[bool] = True
