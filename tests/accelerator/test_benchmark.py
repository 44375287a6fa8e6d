import types

import numpy as np
import pytest

from benchmarks import device, device_checks


def raises():
    raise ValueError("a broken engine")


@pytest.mark.parametrize(
    ("check", "status"),
    [
        (lambda: [("near", 0.5, 1.0)], 0),
        (lambda: [("far", 2.0, 1.0)], 1),
        (lambda: [("undefined", np.nan, 1.0)], 1),
        (raises, 1),
    ],
)
def test_a_mismatch_or_an_error_sets_the_exit_status(check, status, monkeypatch, capsys):
    monkeypatch.setattr(device_checks, "CHECKS", [check])
    assert device.main(["checks", "--accelerator-path"]) == status
    printed = capsys.readouterr().out
    assert printed.count("FAILED") == 2 * status and printed.count("accelerator's path") == 2


def test_a_gpus_batches_are_set_against_its_hosts(monkeypatch):
    gpu = types.SimpleNamespace(platform="gpu")
    monkeypatch.setattr(device.platform, "default_device", lambda: gpu)
    monkeypatch.setattr(device, "batch_rate", lambda _, on: ([on.platform], 6 if on is gpu else 2))
    assert list(device.batches()) == 3 * [("cpu", 2, ""), ("gpu", 6, 3)]
