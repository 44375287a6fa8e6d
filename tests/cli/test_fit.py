import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import smcjax as smc

NILE = smc.datasets.load("nile")
PUBLISHED = {"obs_var": 15099, "level_var": 1469.1}  # Durbin and Koopman's estimates

OWN = """
import jax.numpy as jnp
import smcjax as smc
from own_helper import START


class Sensors(smc.Model):
    gain: float
    noise: float = smc.param(1.0, smc.positive)
    count: int = smc.static(1)

    def initial(self, u):
        return smc.dist.Normal(START, 1.0)

    def transition(self, x, u):
        return smc.dist.Normal(0.0 * x, 1.0)

    def observation(self, x, u):
        return smc.dist.Normal(x + self.gain * u[0] + jnp.zeros(self.count), self.noise)

    def default_method(self):
        return smc.Kalman()


if __name__ == "__main__":
    raise SystemExit
"""


def write(header, *columns):
    rows = (",".join(map(str, row)).replace("nan", "") for row in zip(*columns, strict=True))
    Path("data.csv").write_text("\n".join([header, *rows]))


@pytest.mark.slow
def test_the_demo_prints_a_converged_table_and_writes_the_volatility(command, no_figure):
    result = command("fit volatility --dataset oil -o out")
    rows = {words[0]: words[1:] for words in map(str.split, result.out.splitlines()) if words}
    assert (result.code, rows["status"]) == (0, ["converged"])
    exact = {"mu": (1.8090, 0.4796), "phi": (0.99334, 0.005968), "sigma": (0.10389, 0.02527)}
    for name, (estimate, error) in exact.items():
        assert float(rows[name][0]) == pytest.approx(estimate, abs=0.25 * error)
        assert float(rows[name][1]) == pytest.approx(error, rel=0.15)
    states = result.table("states")
    assert_array_equal(states["observed"], smc.datasets.load("oil").y)
    assert np.nanstd(states["observed"] / states["volatility_median"]) == pytest.approx(1, abs=0.07)


def test_a_spreadsheet_s_file_gives_the_published_fit_its_states_and_a_forecast(command, float32):
    rows = [f"{1871 + i};{flow:,.1f}" for i, flow in enumerate(NILE.y)]
    body = "\r\n".join(rows[::-1]).translate(str.maketrans(",.", ".,"))
    Path("nil.csv").write_text(f"Nil bei Assuan\r\n\r\nJahr;=Abfluß\r\n{body}", "utf-16")
    result = command("fit local-level --forecast 3 nil.csv --output out")
    assert result.code == 0 and "newest first" in result.err and "smcjax:" not in result.out
    found = result.estimates()
    assert found == pytest.approx(PUBLISHED, rel=1e-3)

    # The smoothed level solves (I / r + D'D / q) x = y / r.
    change = np.diff(np.eye(100), axis=0)
    covariance = np.linalg.inv(
        np.eye(100) / found["obs_var"] + change.T @ change / found["level_var"]
    )
    level, states = covariance @ NILE.y / found["obs_var"], result.table("states")
    assert (states["series"][0], states["time"][0]) == ("'=Abfluß", "1871")
    assert_allclose(states["state_mean"], level, rtol=1e-9)  # and so in float64
    assert_allclose(states["state_high"], level + 1.644854 * np.diag(covariance) ** 0.5, rtol=1e-6)
    ahead = result.table("forecast")
    variance = covariance[-1, -1] + found["obs_var"] + found["level_var"] * np.arange(1, 4)
    assert ahead["time"] == ["1971", "1972", "1973"] and "1973" in result.out
    assert_allclose([ahead["mean"], ahead["std"]], [[level[-1]] * 3, variance**0.5], rtol=1e-9)
    assert Path("out/figure.png").read_bytes().startswith(b"\x89PNG")
    assert Path("out/figure.pdf").read_bytes().startswith(b"%PDF")
    assert len(list(Path("out").iterdir())) == 5


def test_a_fit_that_is_cut_short_exits_with_1_and_writes_valid_json(command, no_figure):
    result = command("fit local-level --dataset nile --max-iterations 1 -o out")
    (series,) = result.json["series"]
    assert (result.code, series["converged"]) == (1, False)
    assert "--max-iterations" in series["status"] and "resume" not in result.out
    assert series["parameters"]["obs_var"]["std_error"] is None
    assert "There is no figure" in result.err and not Path("out/figure.png").exists()


@pytest.mark.slow
def test_each_series_of_a_long_table_gets_its_own_fit_and_a_failure_is_flagged(command):
    series = {"short": NILE.y[:90], "flat": np.ones(95), "whole": NILE.y}
    rows = [(name, 1871 + t, v) for name, y in series.items() for t, v in enumerate(y)]
    write("river,year,flow", *zip(*sorted(rows, key=lambda row: row[1]), strict=True))
    result = command("fit local-level data.csv --series river --forecast 3 -o out")
    assert result.code == 1 and "flat: not identified" in result.out
    assert [one["name"] for one in result.json["series"]] == list(series)
    assert result.estimates(2) == pytest.approx(PUBLISHED, rel=1e-3)
    assert set(result.estimates(1).values()) == {None}
    alone = smc.fit(smc.models.LocalLevel(), np.append(series["short"], [np.nan] * 10))
    assert result.json["series"][0]["log_likelihood"] == pytest.approx(alone.log_likelihood)
    states, ahead = result.table("states"), result.table("forecast")
    assert_array_equal(states["observed"], np.concatenate(list(series.values())))
    assert_allclose(states["state_mean"][:90], alone.posterior.mean[:90], rtol=1e-4)
    assert np.isnan(states["state_mean"][90:185]).all()
    assert ahead["time"] == ["1961", "1962", "1963", "1971", "1972", "1973"]
    assert_allclose(ahead["mean"][::3], states["state_mean"][[89, -1]])
    assert_allclose(
        ahead["std"][0] ** 2, states["state_std"][89] ** 2 + sum(result.estimates().values())
    )


@pytest.mark.slow
def test_columns_are_a_batch_of_hidden_markov_models_each_from_its_own_start(command, no_figure):
    counts = smc.datasets.load("earthquakes").y
    write("quakes,tenfold", counts, 10 * counts)
    result = command("fit hmm data.csv --all-columns --emissions poisson --states 2 -o out")
    assert result.code == 0
    # Zucchini and MacDonald's maximum
    assert result.json["series"][0]["log_likelihood"] == pytest.approx(-341.8787, abs=1e-3)
    rates = np.array(
        [[result.estimates(i)[f"emissions.rate[{k}]"] for k in (0, 1)] for i in (0, 1)]
    )
    assert_allclose(rates[0], [15.421, 26.018], atol=2e-3)
    states = result.table("states")
    probs = np.array([states["prob_0"], states["prob_1"]])[:, len(counts) :]
    assert_allclose(rates[1], probs @ (10 * counts) / probs.sum(axis=1), rtol=1e-4)


def test_trailing_rows_give_the_inputs_of_a_forecast(command, no_figure):
    u, noise = np.random.default_rng(0).normal(size=(2, 43))
    y = (3 + 2 * u + noise)[:40]
    write("y,u", np.append(y, [np.nan] * 3), u)
    result = command("fit arma data.csv --input u --order 1,0 --fix ar[0]=0 --forecast 2 -o out")
    slope, intercept = np.polyfit(u[:40], y, 1)
    assert (result.code, result.json["inputs"]) == (0, ["u"])
    held = result.json["series"][0]["parameters"]["ar[0]"]
    assert held == {"estimate": 0, "std_error": 0, "fixed": True}
    assert_allclose(result.table("forecast")["mean"], intercept + slope * u[40:42], rtol=1e-5)
    assert len(result.table("states")["time"]) == 43


@pytest.mark.slow
def test_a_seasonal_random_walk_fills_its_gap_and_forecasts_with_its_drift(command):
    y = np.random.default_rng(0).normal(1, size=(10, 2)).cumsum(axis=0).ravel()
    y[9] = np.nan
    write("y", y)
    flags = "--order 0,0,0 --seasonal 0,1,0,2 --start drift=0 --absent gap --forecast 2 -o out"
    result, drift = command(f"fit sarimax data.csv {flags}"), np.mean(y[-2:] - y[:2]) / 9
    assert result.code == 0 and result.estimates()["drift"] == pytest.approx(drift)
    assert_allclose(result.table("forecast")["mean"], y[-2:] + drift, rtol=1e-5)
    y[9] = (y[7] + y[11]) / 2
    assert_allclose(result.table("states")["value_median"], y, rtol=1e-5)


def test_a_model_from_the_user_s_file_takes_fields_inputs_and_channels(command, monkeypatch):
    monkeypatch.setattr("sys.path", list(sys.path))
    Path("own").mkdir()
    Path("own/model.py").write_text(OWN)
    Path("own/own_helper.py").write_text("START = 0.0")
    u, a, b = np.random.default_rng(1).normal(size=(3, 30))
    write("a,b,u", a + u, b + u, u)
    flags = "--column a,b --joint --input u --start gain=0 --start count=2 --fix noise=0.5"
    result = command(f"fit own/model.py:Sensors data.csv {flags} -o out")
    gain = 1 + u @ (a + b) / (2 * u @ u)
    assert result.code == 0 and result.estimates() == pytest.approx({"gain": gain, "noise": 0.5})
    residual = a + b + 2 * (1 - gain) * u
    assert_allclose(result.table("states")["state_mean"], residual * 4 / 9, atol=1e-6)
    assert_array_equal(result.table("states")["observed_b"], b + u)
