"""Files that are written whole or not at all, and the archive that every stored format uses.

An archive is a NumPy `.npz` file, which is a zip of `.npy` arrays. Its member `header` holds a JSON
object as UTF-8 bytes, whose `format` and `version` say what the other members mean. Nothing is
pickled, so reading one runs no code.
"""

import contextlib
import json
import math
import os
import secrets
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np

FilePath: TypeAlias = str | os.PathLike[str]

_HEADER = "header"
_MOST_EXPANSION, _LEAST_ROOM = 20, 2**22  # for an archive that someone has compressed
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, ValueError, NotImplementedError, RuntimeError)


def check_destination(path: FilePath) -> Path:
    """The file that writing to `path` would replace. Raises if there is no place for it."""
    target = Path(os.path.realpath(path))
    if target.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder of {path} does not exist. Create it first.")
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(f"The folder of {path} is not writable. Choose another.")
    return target


@contextlib.contextmanager
def atomic_write(path: FilePath) -> Iterator[IO[bytes]]:
    """A binary file that takes the place of `path` only once the block has ended without error."""
    target = check_destination(path)
    if target.exists() and not target.is_file():  # a pipe or a device must not be replaced
        with open(path, "wb") as stream:
            yield stream
        return
    temporary = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.tmp")
    try:
        with open(temporary, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            temporary.chmod(target.stat().st_mode & 0o777)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def write_archive(path: FilePath, header: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    """Write an archive atomically. `header` must have a `format` and a whole-number `version`."""
    if not {"format", "version"} <= header.keys() or _HEADER in arrays:
        raise ValueError("An archive needs a format and a version, and no array named 'header'.")
    members = {_HEADER: np.frombuffer(json.dumps(dict(header)).encode(), np.uint8), **arrays}
    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in members.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def read_archive(
    path: FilePath, kind: str, newest_version: int
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays of an archive whose `format` is `kind`."""
    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            raise _foreign(path, kind)
        room = _LEAST_ROOM + _MOST_EXPANSION * os.fstat(file.fileno()).st_size
        with _naming_damage(path):
            archive = zipfile.ZipFile(file)
        members = {info.filename.removesuffix(".npy"): info for info in archive.infolist()}
        if _HEADER not in members:
            raise _foreign(path, kind)
        if (size := sum(info.file_size for info in members.values())) > room:
            raise ValueError(
                f"{path} would unpack to {size:,} bytes, over the limit of {_MOST_EXPANSION} times "
                f"its size. smcjax compresses nothing, so if you trust the file, store it again "
                f"uncompressed: numpy.savez(new_path, **numpy.load(path))."
            )
        with _naming_damage(path):
            header = json.loads(_member(archive, members.pop(_HEADER), room).tobytes())
        _check_header(path, header, kind, newest_version)
        with _naming_damage(path):
            return header, {name: _member(archive, info, room) for name, info in members.items()}


def _check_header(path: FilePath, header: Any, kind: str, newest_version: int) -> None:
    if not isinstance(header, dict) or not isinstance(header.get("version"), int):
        raise _foreign(path, kind)
    if header.get("format") != kind:
        raise ValueError(
            f"{path} has the format {header.get('format')!r}, not {kind!r}. Check the path."
        )
    if header["version"] > newest_version:
        raise ValueError(
            f"{path} has version {header['version']} of the format {kind!r}, but this release "
            f"reads up to version {newest_version}. Upgrade smcjax."
        )


@contextlib.contextmanager
def _naming_damage(path: FilePath) -> Iterator[None]:
    try:
        yield
    except (*_DAMAGE, KeyError, OSError) as error:
        raise ValueError(
            f"{path} is cut short or damaged ({error}). Copy it again, or write it anew."
        ) from None


def _member(archive: zipfile.ZipFile, info: zipfile.ZipInfo, room: int) -> np.ndarray:
    """NumPy allocates whatever shape is declared, so that is checked first."""
    if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{info.filename} has a compression that sets no limit to its size")
    with archive.open(info) as member:
        if np.lib.format.read_magic(member) == (1, 0):
            shape, _, dtype = np.lib.format.read_array_header_1_0(member)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(member)
        places = math.prod(abs(length) or 1 for length in shape)  # even an empty array has rows
        if math.prod(shape) * dtype.itemsize > info.file_size or places > room:
            raise ValueError(
                f"{info.filename} declares the shape {shape}, over the limit of its "
                f"{info.file_size:,} bytes"
            )
        member.seek(0)
        return np.lib.format.read_array(member, allow_pickle=False)


def _foreign(path: FilePath, kind: str) -> ValueError:
    return ValueError(f"{path} is not a file of the format {kind!r}. Check the path.")
