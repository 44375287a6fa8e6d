"""Files that would fill the memory, and the command's cache of compiled programs."""

import io
import json
import os
import struct
import subprocess
import sys
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pytest

import smcjax as smc
from smcjax.cli import cache
from smcjax.core.files import read_archive, write_archive

FIT = Path(__file__).parents[1] / "release/36cd5a3/exact_fit.npz"


def with_member(path, shape, size=0, descr="|u1", compression=zipfile.ZIP_DEFLATED):
    smc.save(path, smc.models.LocalLevel())
    start = io.BytesIO()
    fields = {"descr": descr, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(start, fields)
    with zipfile.ZipFile(path, "a", compression) as archive:
        archive.writestr("x.npy", start.getvalue() + bytes(size))
    return path


def assert_refused_in_little_memory(read, message):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            read()
        assert tracemalloc.get_traced_memory()[1] < 2e6
    finally:
        tracemalloc.stop()


def test_a_small_archive_with_a_huge_member_is_refused_and_the_remedy_works(tmp_path):
    path = with_member(tmp_path / "a.npz", (20_000_000,), 20_000_000)
    assert_refused_in_little_memory(lambda: smc.load(path), "limit of 20 times its size")
    np.savez(tmp_path / "b.npz", **np.load(path))
    assert smc.load(tmp_path / "b.npz").obs_var == 1


@pytest.mark.parametrize(
    ("shape", "descr"),
    [((10**15,), "<f8"), ((10**15, 0), "<f8"), ((10**15,), "<U0"), ((1,), "|V1000000000")],
)
def test_a_shape_that_the_file_does_not_hold_is_refused(shape, descr, tmp_path):
    path = with_member(tmp_path / "a.npz", shape, descr=descr)
    assert_refused_in_little_memory(lambda: smc.load(path), "declares the shape")


@pytest.mark.parametrize("compression", [zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2])
def test_a_member_that_understates_its_size_is_not_unpacked(compression, tmp_path):
    path = with_member(tmp_path / "a.npz", (1000,), 10_000_000, compression=compression)
    data = bytearray(path.read_bytes())
    struct.pack_into("<I", data, data.rindex(b"PK\x01\x02") + 24, 1128)
    path.write_bytes(data)
    assert_refused_in_little_memory(lambda: smc.load(path), "damaged")


def test_a_checkpoint_has_the_same_limit(tmp_path):
    path, panel = with_member(tmp_path / "a", (1,), 10_000_000), smc.Panel([[1.0, 3, 2, 5]])
    with pytest.raises(ValueError, match="limit of 20 times"):
        smc.fit_batch(smc.models.LocalLevel(), panel, checkpoint=path)


def many_copies(header, arrays):
    header["fit"]["data"]["inputs"] = {"list": 1000 * [header["fit"]["data"]["y"]]}


def endless_index(header, arrays):
    level = {"name": None, "range": [0, 10**15, 1]}
    header["fit"]["data"]["labels"][0]["index"] = {"levels": [level, level]}


def many_parameters(header, arrays):
    lags = {"mean": 0.0, "ar": [0.0], "noise_var": 1.0, "coefficients": {"array": "wide"}}
    header["model"] = {"class": "smcjax.models.ARMAX", "fields": lags | {"ar": {"list": [0.0]}}}
    header["fit"]["names"], arrays["wide"] = [], np.zeros(5000)


@pytest.mark.parametrize("edit", [many_copies, endless_index, many_parameters])
def test_a_header_cannot_ask_for_far_more_than_the_file_holds(edit, tmp_path):
    header, arrays = read_archive(FIT, "smcjax", 1)
    edit(header, arrays)
    write_archive(tmp_path / "a", json.loads(json.dumps(header)), arrays)
    with pytest.raises(ValueError, match=r"used twice|longer than the data|too small"):
        smc.load(tmp_path / "a")


def test_a_fit_that_was_compressed_later_still_opens(tmp_path):
    np.savez_compressed(tmp_path / "a.npz", **np.load(FIT))
    assert smc.load(tmp_path / "a.npz").summary() == smc.load(FIT).summary()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="XDG_CACHE_HOME moves the cache on Linux")
def test_the_command_repairs_truncated_entries_and_trims_its_cache(tmp_path):
    (tmp_path / "y.csv").write_text("y\n3\n3\n3\n")
    variables = {name: value for name, value in os.environ.items() if "JAX" not in name}
    line = [sys.executable, "-m", "smcjax", "fit", "local-level", str(tmp_path / "y.csv")]

    def run():
        environment = variables | {"XDG_CACHE_HOME": str(tmp_path)}
        done = subprocess.run(line, env=environment, capture_output=True, text=True)
        assert done.returncode == 1 and "cache" not in done.stderr
        return {path: path.stat().st_size for path in tmp_path.glob("smcjax/*-cache")}

    whole, stale = run(), tmp_path / "smcjax/stale-cache"
    stale.touch()
    for path, size in (whole | {stale: 2 * cache.MOST_BYTES}).items():
        os.truncate(path, size // 2)
    os.utime(stale, (0, 0))
    again = run()
    assert whole and again.keys() == whole.keys()
    assert all(again[path] > 0.9 * size for path, size in whole.items())


def test_the_cache_keeps_the_entries_that_were_used_last(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 25)
    for name, times in {
        "a-cache": (9, 1),
        "b-cache": (2, 2),
        "c-cache": (3, 3),
        "d": (0, 0),
    }.items():
        (tmp_path / name).write_bytes(bytes(10))
        os.utime(tmp_path / name, times)
    cache.trim(tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a-cache", "c-cache", "d"]
