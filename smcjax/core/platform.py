"""Which kind of device a program is being traced for.

An accelerator's loops are launched from the host, which has to wait for the device at every
conditional and at every test of a loop of unknown length. So its programs take another form than a
CPU's, with the same results. The choice is made while tracing, and is in the key of every cache:
JAX's own, and those that use `setting`.
"""

import contextlib
import os
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax

Result = TypeVar("Result")

# Both are unset for as long as the defaults hold, so that equal programs share one trace.
_is_forced: Any = jax.make_user_context(None)
_is_in_batch: Any = jax.make_user_context(False)


class Setting(NamedTuple):
    """What tracing can see besides its arguments."""

    is_double: bool
    is_accelerator: bool
    is_in_batch: bool


def setting() -> Setting:
    return Setting(jax.enable_x64.value, is_accelerator(), _is_in_batch.value)


def num_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def default_device() -> Any:
    chosen = jax.default_device.value  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def is_accelerator(device: Any = None) -> bool:
    """Whether programs take an accelerator's form, on this device or else the default one."""
    if _is_forced.value is not None:
        return _is_forced.value
    return _platform(device) != "cpu"


def has_idle_lanes() -> bool:
    """Whether one series has an accelerator to itself, so that more work in fewer steps pays."""
    return is_accelerator() and not _is_in_batch.value


@contextlib.contextmanager
def accelerator_path(is_taken: bool = True) -> Iterator[None]:
    """Trace an accelerator's programs, or a CPU's, whatever device is to run them."""
    with _is_forced(is_taken):
        yield


def side_by_side() -> contextlib.AbstractContextManager[None]:
    """Trace for a `vmap` over many series, which fill an accelerator by themselves."""
    return _is_in_batch(True) if is_accelerator() else contextlib.nullcontext()


def with_settings(function: Callable[..., Result]) -> Callable[..., Result]:
    """The function with this thread's settings, for another thread to call."""
    options = jax.enable_x64, jax.default_device, _is_forced, _is_in_batch
    values = [(option, option.value) for option in options]  # type: ignore[attr-defined]

    def call(*args: Any) -> Result:
        with contextlib.ExitStack() as stack:
            for option, value in values:
                stack.enter_context(option(value))
            return function(*args)

    return call


def _platform(device: Any) -> str:
    chosen = device or jax.default_device.value or jax.default_backend()  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, str) else chosen.platform
