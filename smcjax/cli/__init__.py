"""The `smcjax` command. `docs/command.md` is its manual."""

import contextlib
import io
import os
import sys
import traceback
import warnings
from collections.abc import Sequence

import jax

from smcjax.cli import fit, spikes
from smcjax.cli.arguments import parse
from smcjax.cli.cache import repair, use_compilation_cache
from smcjax.cli.console import Console
from smcjax.cli.own_model import blame

__all__ = ["main"]

_SUCCESS, _NOT_CONVERGED, _BAD_INPUT, _FAULT, _INTERRUPTED, _READER_GONE = 0, 1, 2, 3, 130, 141
_ABOUT_CACHE = "persistent compilation cache"


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code.

    Without `arguments` it is the whole process: it reads `sys.argv`, and turns on JAX's cache.
    """
    if arguments is None:
        use_compilation_cache()
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")
    console, options = Console(), None
    try:
        options = parse(arguments)
        with jax.enable_x64(True), warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.filterwarnings("ignore", ".*did not converge")  # the results give the status
            warnings.filterwarnings("always", f".*{_ABOUT_CACHE}")
            warnings.showwarning = lambda message, *_, **__: _show(str(message), console)
            succeeded = {"fit": fit.run, "spikes": spikes.run}[options.command](options, console)
        sys.stdout.flush()
        return _SUCCESS if succeeded else _NOT_CONVERGED
    except SystemExit as request:
        return request.code if isinstance(request.code, int) else _BAD_INPUT
    except KeyboardInterrupt:
        console.say("Interrupted.")
        return _INTERRUPTED
    except BrokenPipeError:
        with contextlib.suppress(OSError):  # or Python would complain as it flushes on exit
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _READER_GONE
    except Exception as error:
        if message := blame(error, getattr(options, "model", "")) or _explain(error):
            console.say(message)
            return _BAD_INPUT
        traceback.print_exc()
        return _FAULT


def _show(warning: str, console: Console) -> None:
    if _ABOUT_CACHE in warning:
        repair(warning)
    else:
        console.note(warning)


def _explain(error: Exception) -> str | None:
    """The message of an error that the user can mend."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        return "There is not enough memory. Use fewer series, steps, states or particles."
    return str(error) if isinstance(error, ValueError | TypeError | OSError) else None
