import dataclasses
import datetime
import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal, assert_index_equal

import smcjax as smc
from smcjax import dist, models
from smcjax.calcium import Calcium
from smcjax.core.labels import Labels
from smcjax.io import load, save
from smcjax.io.indexes import read_labels, write_labels
from smcjax.io.registry import RECORDS
from smcjax.io.values import Reader, Writer
from smcjax.learn.batch import fit_batch

KEPT = Path(__file__).parent / "version_1"
YEARS = pd.period_range("1871", periods=100, freq="Y", name="year")
NILE = pd.Series(smc.datasets.load("nile").y, YEARS, name="flow")
STAY = [[0.9, 0.1], [0.2, 0.8]]
LINEAR = {
    "initial_mean": [0.0],
    "initial_cov": [[2.0]],
    "transition_matrix": [[0.9]],
    "transition_cov": [[1.0]],
    "observation_matrix": [[1.0]],
    "observation_cov": [[0.3]],
}
EMISSIONS = [
    dist.Bernoulli(logits=[0.1, 0.2]),
    dist.Binomial(5, probs=[0.1, 0.2]),
    dist.Categorical(probs=STAY),
    dist.Delta([0.0, 1.0]),
    dist.Gamma([1.0, 2.0], 3.0),
    dist.Joint(z=dist.Poisson([1.0, 2.0]), a=dist.Normal([0.0, 1.0], 2.0)),
    dist.Laplace([0.0, 1.0], 2.0),
    dist.LogNormal([0.0, 1.0], 2.0),
    dist.MultivariateNormal(STAY, np.eye(2)),
    dist.NegativeBinomial([1.0, 2.0], 3.0),
    dist.StudentT(3.0, [0.0, 1.0], 2.0),
    dist.Uniform([0.0, 1.0], 2.0),
]
BUILT_IN = [
    *(smc.HMM(transition_probs=STAY, emissions=emissions) for emissions in EMISSIONS),
    smc.LinearGaussian(**LINEAR | {"observation_cov": np.ones((4, 1, 1))}, diffuse=[True]),
    models.AR(ar=[0.5, 0.1]),
    models.ARMA(ar=[0.5], ma=[0.2]),
    models.ARMAX(ar=[0.5], ma=[0.2], coefficients=[1.0]),
    models.RegressionWithARMAErrors(ar=[0.5], ma=[0.2], coefficients=[1.0]),
    models.SARIMAX(order=(1, 1, 0), seasonal_order=(0, 1, 1, 4), ar=[0.5], drift=0.1),
    models.DynamicFactor(num_channels=3, num_factors=2, order=2),
    models.PoissonLDS(num_channels=2, transition_matrix=0.9),
    models.ConstantVelocity(num_axes=3),
    models.LocalLevel(initial_var=2.0),
    models.LocalLinearTrend(period=4),
    models.LinearSDE(drift_matrix=[[-1.0]], diffusion_cov=[[1.0]], observation_cov=[[0.1]]),
    models.NonlinearGrowth(),
    models.RangeLocalization(landmarks=[[0.0, 1.0]]),
    models.PoissonAR(),
    models.StochasticVolatility(phi=0.123456789),
    models.SwitchingLinearGaussian(transition_probs=STAY, **LINEAR),
    models.ThetaLogistic(),
    models.SIR(population=763, reporting=0.5, observed="incidence"),
    models.MarkovSwitchingAR(num_regimes=3, order=2),
    models.StochasticVolatilityWithLeverage(rho=-0.4),
    models.StochasticVolatilityWithTErrors(df=5.0),
    Calcium(step=0.1, max_spikes=2, rise=0.05),
]


class Layer(NamedTuple):
    weight: Any
    bias: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Gain:
    value: Any


class Network(smc.Model):
    layers: Any
    noise: Any = dist.Diffuse([0.0, 0.0], np.eye(2), where=[True, False])
    activation: Callable = smc.static(jnp.tanh)
    sizes: tuple = smc.static((1, "a", float("inf")))


class Level(smc.Model):
    step: float = smc.param(30.0, smc.positive)
    noise: float = smc.param(100.0, smc.positive)

    def initial(self, u):
        return dist.Normal(1000.0, 200.0)

    def transition(self, x, u):
        return dist.Normal(x, self.step)

    def observation(self, x, u):
        return dist.Normal(x, self.noise)

    def default_method(self):
        return smc.Kalman()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "saved.npz"


@pytest.fixture(scope="module")
def fit():
    return smc.fit(Level(), NILE)


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    jax.tree.map(lambda a, b: assert_array_equal(a, b, strict=True), found, expected)


def through(path, value, like=None):
    save(path, value)
    return load(path, like)


def rewritten(path, change):
    """Edit a file's header with NumPy and json alone, as the manual says that one can."""
    with np.load(path, allow_pickle=False) as file:
        arrays = dict(file)
    header = json.loads(arrays["header"].tobytes())
    change(header)
    np.savez(path, **arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})
    return path


@pytest.mark.parametrize("model", BUILT_IN, ids=lambda model: type(model).__name__)
def test_a_built_in_model_loads_by_itself_and_unchanged(model, path):
    assert_same(through(path, model), model)


def test_every_public_model_is_registered():
    modules = [smc, *(a for a in vars(smc).values() if isinstance(a, type(smc)))]
    public = [
        getattr(module, name) for module in modules for name in getattr(module, "__all__", ())
    ]
    classes = {a for a in public if isinstance(a, type) and issubclass(a, smc.Model)}
    assert classes - set(RECORDS.values()) == {smc.Model}


def test_like_gives_the_code_and_the_file_gives_the_values(path):
    def network(value, **changes):
        layers = {
            "a/b": [Layer(np.full((2, 2), value), None)],
            "a_b": (Gain(value),),
            "c": {3: value},
        }
        return Network(layers=layers, **changes)

    model = network(1.5)
    assert_same(through(path, model, network(0.0, sizes=())), model)
    with pytest.warns(UserWarning, match="activation was tanh when it was saved, but like has sin"):
        load(path, network(0.0, activation=jnp.sin))
    with pytest.raises(TypeError, match=r"model.layers.a_b.0 is a Gain"):
        load(path, Network(layers=None))


def test_a_built_in_model_that_holds_a_function_needs_like(path):
    model = models.NonlinearSDE(drift=lambda x, p: -x, diffusion=lambda x, p: 1 + 0 * x)
    assert_same(through(path, model, model), model)
    with pytest.raises(TypeError, match=r"model.drift is code .* like=model"):
        load(path)


def test_the_wrong_class_is_refused_by_name(path):
    save(path, Level())
    with pytest.raises(TypeError, match=r"is a Level, which is not one of smcjax's .* like=model"):
        load(path)
    with pytest.raises(TypeError, match=r"is a Level, but like has a smcjax.models.LocalLevel"):
        load(path, models.LocalLevel())
    with pytest.raises(TypeError, match=r"the class Level. Pass an instance"):
        load(path, Level)
    with pytest.raises(TypeError, match=r"fields \['step', 'noise'\], but like's has \['step'\]"):
        load(path, type("Level", (smc.Model,), {"__annotations__": {"step": float}})(step=1))
    save(path, models.ARMA(ar=[0.5]))
    with pytest.raises(
        TypeError, match=r"is a smcjax.models.ARMA, but like has a smcjax.models.AR "
    ):
        load(path, models.AR(ar=[0.5]))


def test_a_subclass_is_not_taken_for_its_built_in_namesake(path):
    save(path, type("LocalLevel", (models.LocalLevel,), {})())
    for like in None, models.LocalLevel():
        with pytest.raises(TypeError, match="is a LocalLevel"):
            load(path, like)


def test_a_class_that_a_file_names_is_not_imported(path):
    save(path, models.LocalLevel())
    rewritten(path, lambda header: header["model"].update({"class": "colorsys.Model"}))
    sys.modules.pop("colorsys", None)
    with pytest.raises(ValueError, match="which this release does not have"):
        load(path)
    assert "colorsys" not in sys.modules


def test_damaged_newer_and_foreign_files_are_told_apart(path, fit):
    save(path, fit)
    whole = path.read_bytes()
    for end in 2, 100, len(whole) // 2, len(whole) - 1:
        path.write_bytes(whole[:end])
        with pytest.raises(ValueError, match="cut short or damaged"):
            load(path, Level())
    for change, message in [({"version": 2}, "version 2 .* Upgrade"), ({"fit": {}}, "incomplete")]:
        path.write_bytes(whole)
        with pytest.raises(ValueError, match=message):
            load(rewritten(path, lambda header, change=change: header.update(change)), Level())
    np.savez(path, y=NILE)
    with pytest.raises(ValueError, match="is not a file of the format"):
        load(path)


def test_what_could_not_be_loaded_is_not_saved_over_a_good_file(path, fit):
    save(path, Level())
    with pytest.raises(ValueError, match="must be positive"):
        save(path, jax.tree.map(jnp.negative, Level()))
    with pytest.raises(TypeError, match="a model or a Fit"):
        save(path, fit.posterior)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda model: save(path, model))(Level())
    assert_same(load(path, Level()), Level())


def test_single_precision_widens_exactly(path):
    with jax.enable_x64(False):
        model = smc.HMM(transition_probs=STAY, emissions=dist.Poisson([0.1, 0.7]))
        assert_same(through(path, model), model)
    assert_same(load(path), jax.tree.map(lambda a: a.astype(float), model))


def test_double_precision_is_never_rounded_in_silence(path):
    for name, phi in [("exact", 0.5), ("rounded", 0.1), ("edge", 1 - 1e-12)]:
        save(path.with_name(name), models.StochasticVolatility(phi=phi, sigma=1.0, mu=0.0))
    save(path.with_name("huge"), models.LocalLevel(obs_var=1e60))
    with jax.enable_x64(False):
        assert load(path.with_name("exact")).phi.dtype == np.float32
        with pytest.warns(UserWarning, match="model/phi is rounded .*jax_enable_x64"):
            load(path.with_name("rounded"))
        for name in "edge", "huge":
            with pytest.raises(ValueError, match="needs double precision"):
                load(path.with_name(name))


def assert_same_fit(loaded, fit):
    assert loaded.summary() == fit.summary()
    for name in "model std_errors monte_carlo_errors covariance history parameter_history".split():
        assert_same(getattr(loaded, name), getattr(fit, name))
    assert_frame_equal(loaded.to_pandas(), fit.to_pandas(), check_exact=True)
    assert_frame_equal(loaded.posterior.to_pandas(), fit.posterior.to_pandas(), check_exact=True)


def test_a_loaded_fit_is_whole_and_can_be_saved_again(path, fit):
    loaded = through(path, through(path, fit, Level()), Level())
    assert_same_fit(loaded, fit)
    assert loaded.posterior._labels.name == "flow"
    assert_allclose(loaded.profile_interval("noise"), fit.profile_interval("noise"))


def test_a_fit_that_was_cut_off_resumes_to_the_maximum_once_loaded(path, fit):
    with pytest.warns(UserWarning, match="out of iterations"):
        short = smc.fit(Level(), NILE, max_iterations=1)
    resumed = through(path, short, Level()).resume()
    assert resumed.converged and resumed.history[0] == short.history[0]
    assert_allclose(resumed.log_likelihood, fit.log_likelihood, atol=1e-5)
    assert_index_equal(resumed.posterior.to_pandas().index, YEARS)


def test_errors_follow_their_names_when_a_class_reorders_its_fields(path, fit):
    members = {n: a for n, a in vars(Level).items() if callable(a) and not n.startswith("_")}
    members["__annotations__"] = {"noise": float, "step": float}
    loaded = through(path, fit, type("Level", (smc.Model,), members)(noise=1, step=1))
    assert_frame_equal(loaded.to_pandas(), fit.to_pandas()[::-1])
    assert_array_equal(loaded.parameter_history.step, fit.parameter_history.step)


@pytest.mark.slow
def test_a_particle_fit_of_a_panel_has_the_same_posterior_once_loaded(path):
    class Driven(Level):
        def observation(self, x, u):
            return dist.Normal(x + u.weight, self.noise)

    series = {"early": NILE[:9], ("late", 2): NILE[90:95]}
    inputs = {name: Layer(np.arange(len(y)), None) for name, y in series.items()}
    options = {"method": smc.Particles(proposal="bootstrap"), "optimizer": optax.sgd(1e-3)}
    options |= {"key": jax.random.key(3, impl="rbg"), "fixed": "step", "max_iterations": 2}
    with pytest.warns(UserWarning, match="out of iterations"):
        fit = smc.fit(Driven(), smc.Panel(series, inputs), **options)
    loaded = through(path, through(path, fit, Driven()), Driven())
    assert_same_fit(loaded, fit)
    assert_index_equal(loaded.posterior["late", 2].to_pandas().index, YEARS[90:95])
    with pytest.raises(ValueError, match=r"optax optimiser.* smc.fit\(fit.model"):
        loaded.resume()


def test_a_prior_is_remembered_and_not_quietly_dropped(path):
    fit = smc.fit(Level(), NILE, log_prior=lambda model: -model.step / 10)
    loaded = through(path, fit, Level())
    assert_same_fit(loaded, fit)
    for call in loaded.resume, lambda: loaded.profile_interval("step"):
        with pytest.raises(ValueError, match="used a log_prior"):
            call()


def test_a_fit_with_no_iteration_survives(path):
    with pytest.warns(UserWarning, match="not identified"):
        fit = smc.fit(Level(), NILE * np.nan)
    assert_same_fit(through(path, fit, Level()), fit)


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(3, 9, 2, name="step"),
        pd.Index([0.5, 1.5, 4.0]),
        pd.bdate_range("2020-01-01", periods=2, name=("a", 1)),
        pd.date_range("2020-10-25", periods=4, freq="h", tz="Europe/Paris"),
        pd.date_range("2020-01-01T00:00+09:00", periods=2, unit="ns", freq="ns"),
        pd.period_range("2020Q1", periods=3, freq="Q-MAR"),
        pd.timedelta_range("1s", periods=3, freq="20ms"),
        pd.Index(["a", "é", "c"]),
        pd.Index([datetime.date(2020, 1, 1), datetime.date(2020, 1, 5)]),
        pd.MultiIndex.from_product([YEARS[:2], ["a", "b"]]),
    ],
)
def test_an_index_comes_back_as_it_was(index):
    writer = Writer()
    node = json.dumps(write_labels(writer, Labels(index, columns=(("a", 2), None)), "y"))
    labels = read_labels(Reader(writer.arrays), json.loads(node))
    assert_index_equal(labels.index, index, exact=True)
    assert getattr(labels.index, "freq", None) == getattr(index, "freq", None)
    assert labels.columns == (("a", 2), None)


def test_a_labelled_fit_loads_without_pandas(path, fit, monkeypatch):
    save(path, fit)
    monkeypatch.setitem(sys.modules, "pandas", None)
    assert_array_equal(load(path, Level()).posterior.mean, fit.posterior.mean)


def test_a_batch_comes_back_with_its_table_and_its_members(path):
    panel = smc.Panel({"all": NILE, "late": NILE[30:], "none": NILE * np.nan})
    with pytest.warns(UserWarning, match="1 of 3"):
        fits = fit_batch(Level(), panel)
    loaded = through(path, fits, Level())
    assert_frame_equal(loaded.to_pandas(), fits.to_pandas(), check_exact=True)
    assert loaded.summary() == fits.summary()
    assert_same_fit(loaded["late"], fits["late"])
    assert_index_equal(loaded["late"].posterior.to_pandas().index, YEARS[30:])


@pytest.mark.parametrize("model", [Level(), models.LocalLevel(obs_var=1e4, level_var=1e3)])
@pytest.mark.slow
def test_a_batch_with_a_series_that_has_no_estimates_comes_back_whole(path, model):
    def start(y):
        if len(y) < 100:
            raise ValueError("too short")
        return model

    with pytest.warns(UserWarning, match="1 refused"):
        fits = fit_batch(start, smc.Panel({"late": NILE[30:], "all": NILE}))
    loaded = through(path, through(path, fits, model), model)
    assert_frame_equal(loaded.to_pandas(), fits.to_pandas(), check_exact=True)
    assert_same_fit(loaded["all"], fits["all"])
    alone = through(path, fits["late"], model)
    assert_same(alone.model, fits["late"].model)
    assert alone.summary() == fits["late"].summary() and alone.status == "refused: too short"
    with pytest.raises(ValueError, match="nan"):
        save(path, alone.model)


@pytest.mark.parametrize("emissions", EMISSIONS, ids=lambda a: type(a).__name__)
def test_a_model_without_estimates_is_rebuilt_whatever_it_holds(emissions):
    model = smc.HMM(transition_probs=STAY, emissions=emissions)
    blank, writer = jax.tree.map(lambda a: np.asarray(a) * np.nan, model), Writer()
    node = writer.node(blank)
    assert_same(Reader(writer.arrays, checks=False).value(node), blank)


# The files in version_1 stand for those that users have. They must never be written again.


def test_a_model_of_version_1_still_loads():
    emissions = dist.Joint(z=dist.Poisson([1.0, 2.0]), a=dist.Normal([0.0, 1.0], 2.0))
    assert_same(load(KEPT / "model.npz"), smc.HMM(transition_probs=STAY, emissions=emissions))


def test_a_fit_of_version_1_still_has_the_published_estimates_and_goes_on():
    fit = load(KEPT / "fit.npz")
    assert_allclose([fit.model.obs_var, fit.model.level_var], [15099, 1469.1], rtol=2e-4)
    assert_allclose(fit.std_errors.obs_var, 3145.5, rtol=1e-3)
    assert_frame_equal(fit.posterior.to_pandas(), smc.smooth(fit.model, NILE).to_pandas())
    assert fit.summary().splitlines()[-2].split() == ["obs_var", "15099", "3146"]
    assert fit.converged and fit.resume().converged


def test_a_particle_fit_and_a_batch_of_version_1_still_load():
    fit = load(KEPT / "particles.npz", Level())
    assert "256 particles, bootstrap proposal" in fit.summary()
    assert fit.to_pandas()["fixed"].tolist() == [True, False]
    exact = smc.smooth(fit.model, NILE[:9])
    assert_allclose(fit.posterior["early"].mean, exact.mean, atol=0.3 * exact.std.max())
    fits = load(KEPT / "batch.npz")
    assert fits.names == ("all", "late")
    assert_allclose(fits.model.obs_var[0], 15099, rtol=2e-4)
