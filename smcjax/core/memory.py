"""Refusing a request that the device's memory cannot hold, before anything is allocated."""

import contextlib
import math
import os
from pathlib import Path

import jax

from smcjax.core.platform import default_device
from smcjax.core.types import PyTree

_SURELY_FITS = 2**24  # bytes


def check_fits(needed: int, what: str, remedy: str) -> None:
    if needed > _SURELY_FITS and needed > (available := memory_size()):
        raise ValueError(
            f"{what} needs about {needed / 1e9:,.0f} GB, and the device's memory has "
            f"{available / 1e9:,.0f} GB. {remedy}"
        )


def num_bytes(shapes: PyTree) -> int:
    return sum(a.size * a.dtype.itemsize for a in jax.tree.leaves(shapes))


def memory_size() -> float:
    """The bytes of memory of the default device; infinite if unknown."""
    limits = [(default_device().memory_stats() or {}).get("bytes_limit", math.inf)]
    if limits[0] == math.inf:
        with contextlib.suppress(AttributeError, ValueError, OSError):
            limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
        with contextlib.suppress(ImportError):
            import resource

            caps = (resource.getrlimit(a)[0] for a in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
            limits += [cap for cap in caps if cap != resource.RLIM_INFINITY]
    return min(limits)
