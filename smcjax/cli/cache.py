"""Compiled programs kept between runs."""

import atexit
import contextlib
import os
import re
import time
from pathlib import Path

import jax
import platformdirs

MOST_BYTES = 200 * 10**6
_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '([\w.-]+)'")
_STARTED = time.time()


def use_compilation_cache() -> None:
    """In the user's cache folder, unless JAX's own variables say otherwise or it is read-only."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            folder = platformdirs.user_cache_path("smcjax", appauthor=False)
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # its contents get executed
        except (OSError, RuntimeError):
            return
        if not os.access(folder, os.W_OK):
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
        if "JAX_COMPILATION_CACHE_MAX_SIZE" not in os.environ:
            atexit.register(trim, folder)
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)  # small ones add up


def trim(folder: Path) -> None:
    """Delete the entries that were used longest ago, until the rest are within the limit.

    JAX's own limit needs the package `filelock`, and lists the whole folder at every write.
    """
    with contextlib.suppress(OSError):  # another run may be doing the same
        entries, total = {path: path.stat() for path in folder.glob("*-cache")}, 0
        used = {path: max(facts.st_atime, facts.st_mtime) for path, facts in entries.items()}
        for path in sorted(used, key=used.__getitem__, reverse=True):
            total += entries[path].st_size
            if total > MOST_BYTES:
                path.unlink(missing_ok=True)


def repair(warning: str) -> None:
    """If JAX could not read an entry, delete it, since JAX writes only where there is none.

    The warning names the function and not the file, so all its entries from earlier runs go.
    """
    folder = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    if folder and (found := _UNREADABLE.match(warning)):
        for path in Path(folder).glob(f"{found[1]}-*-cache"):
            with contextlib.suppress(OSError):
                if path.stat().st_mtime < _STARTED:
                    path.unlink()
