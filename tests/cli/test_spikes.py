from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from smcjax.cli import spikes

FRAMES = np.arange(400)


def write(**columns):
    rows = (",".join(map(str, row)) for row in zip(*columns.values(), strict=True))
    Path("trace.csv").write_text("\n".join([",".join(columns), *rows]))


@pytest.mark.slow
def test_the_spikes_of_a_clean_trace_are_found_at_their_times(command, monkeypatch):
    infer, found = spikes._infer, []

    def infer_once(*arguments):
        found[:] = found or infer(*arguments)
        return found

    monkeypatch.setattr(spikes, "_infer", infer_once)
    truth = np.isin(FRAMES, [30, 75, 130, 170, 220, 265, 310, 360])
    noise = 0.05 * np.random.default_rng(0).normal(size=len(FRAMES))
    dff = np.convolve(truth, np.exp(-FRAMES / 6))[: len(FRAMES)] + noise
    kept = FRAMES != 200
    write(time_ms=100 * FRAMES[kept], dead=0 * FRAMES[kept], cell=dff[kept])
    result = command("spikes trace.csv --all-columns -o out --amplitude 1 --checkpoint kept")
    assert len(list(Path("kept").iterdir())) == 1
    assert result.json["left_out"][0]["status"].startswith("constant")
    assert result.code == 1 and "'dead' is constant" in result.err
    (series,), table = result.json["series"], result.table("spikes")
    assert series["status"].startswith("settled") and "smc." not in series["status"]
    assert (series["name"], series["frame_rate"]) == ("cell", pytest.approx(10))
    assert series["parameters"]["amplitude"]["estimate"] == 1
    assert series["num_spikes_low"] <= 8 <= series["num_spikes_high"] <= 12
    assert series["num_spikes"] == pytest.approx(table["spikes"].sum())
    assert_array_equal(table["dff"], np.where(kept, dff, np.nan))
    assert_array_equal(table["spikes"] > 0.5, truth)
    assert table["time"][30] == "3000" and Path("out/figure.png").exists()
    assert command("spikes trace.csv --column cell").code == 0


@pytest.mark.parametrize(
    ("name", "times", "flags", "expected"),
    [
        ("time", np.round(FRAMES / 29.97, 3), "", "at 29.97 Hz"),
        ("Time (ms)", 50 * FRAMES, "", "at 20 Hz"),
        ("time", [f"12:00:{t / 8:06.3f}" for t in FRAMES], "", "at 8 Hz"),
        ("frame", FRAMES, "--frame-rate 15", "at 15 Hz"),
        ("time_s", FRAMES / 8, "--frame-rate 15", "gives 8 Hz, but --frame-rate is used"),
        ("frame", FRAMES, "", "Pass --frame-rate"),
        ("time", np.round(33.3 * FRAMES, 1), "", "unit is in doubt"),
    ],
)
def test_the_frame_rate_comes_from_the_flag_or_from_times_with_a_clear_unit(
    command, monkeypatch, name, times, flags, expected
):
    def stop(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(spikes, "_infer", stop)
    write(**{name: times, "dff": np.sin(FRAMES)})
    assert expected in command(f"spikes trace.csv {flags}").err
