"""What Python's users really pass."""

import inspect
import os
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from pydantic import TypeAdapter, ValidationError
from scipy import stats

import sgdlm
from sgdlm import InputError, SgdlmError, SgdlmWarning, plots, smc
from sgdlm.cli import main
from sgdlm.smc import bugs
from tests.cases import factor_returns

RETURNS = factor_returns(70, 4).set_axis(range(501, 505), axis=1)
QUICK = {"recouple": "analytic", "draws": 200, "threads": 1, "parents": 1}
TEXT = "model { x ~ dnorm(a, 1)\n y ~ dnorm(x, 1)\n a ~ dnorm(0, 1) }"
INTEGER = TypeAdapter(int).validate_python
WRONG = [
    None,
    "nothing",
    3,
    2.5,
    ["a"],
    {"a": "b"},
    np.zeros(3),
    pd.Series([1.0]),
    RETURNS.iloc[:2, :2],
    sgdlm.Config(),
    xr.Dataset(),
    xr.DataArray([1.0]),
]


@pytest.fixture(scope="module")
def result():
    return sgdlm.run(RETURNS, config=QUICK)


def level(**_):
    return smc.LocalLevel(1.0, 1.0)


def right_calls(result):
    ax, y, few = Figure().add_subplot(), np.zeros(4), {"particles": 20}
    effect = sgdlm.counterfactual(RETURNS, 501, RETURNS.index[-2], QUICK, placebos=0)
    model, chain = bugs.compile(TEXT, {"y": 1.0}), {"draws": 4, "warmup": 2, "chains": 1, **few}
    prior = smc.Prior(lambda values: -(values["a"] ** 2), {"a": (-5, 5)})
    filtered = model.filter(["x"], density=True, **few)
    drawn = model.pmmh("a", **chain)
    (running := smc.Filter(level(), **few)).run(y)
    for factor in (1, 2):
        sgdlm.run(factor * RETURNS[:42], "revised", QUICK | {"train_until": RETURNS.index[40]})
    return {
        sgdlm.revisions: {"store": "revised"},
        sgdlm.as_issued: {"store": "revised"},
        sgdlm.run: {"returns": RETURNS[:42], "config": QUICK | {"train_until": RETURNS.index[40]}},
        sgdlm.read_returns: {"source": np.exp(RETURNS.cumsum())},
        sgdlm.risk: {"store": result, "weights": {501: 1}},
        sgdlm.simulate: {"store": result},
        sgdlm.covariance: {"store": result},
        sgdlm.posterior: {"store": result, "draws": 10},
        sgdlm.evaluate: {"forecasts": result.isel(time=slice(-4, None))},
        sgdlm.optimal_weights: {"covariance": sgdlm.covariance(result)},
        sgdlm.counterfactual: {
            "source": RETURNS,
            "treated": 501,
            "start": RETURNS.index[-1],
            "config": QUICK,
            "placebos": 0,
        },
        sgdlm.Config.from_toml: {"path": "none.toml"},
        plots.counterfactual: {"result": effect, "ax": ax},
        plots.fan_chart: {"forecasts": result, "series": 501, "ax": ax},
        plots.cumulative_log_score: {"models": result, "reference": result, "ax": ax},
        plots.calibration: {"models": result, "ax": ax},
        **{plot: {"models": result, "series": 501, "ax": ax} for plot in (plots.trend, plots.volatility)},
        **{
            plot: {"forecasts": result, "ax": ax}
            for plot in (plots.entropy, plots.sample_size, plots.pit_histogram, plots.parent_graph)
        },
        smc.particle_filter: {"model": level(), "y": y, **few},
        smc.Filter: {"model": level(), **few},
        smc.simulate: {"model": level(), "steps": 2, "draws": 5},
        running.forecast: {"horizon": 2, "draws": 5},
        smc.refit: {"running": running, "y": np.arange(12.0), **chain},
        smc.particle_learning: {"y": y, **few},
        smc.resample: {"weights": np.ones(3), "n": 2},
        smc.likelihood_scan: {"build": level, "y": y, "grid": {"a": [1.0]}, **few},
        smc.pmmh: {"build": level, "y": y, "prior": prior, "start": {"a": 0.0}, **chain},
        smc.pimh: {"model": level(), "y": y, **chain},
        smc.LocalLevel: {"observation_variance": 1, "level_variance": 1},
        smc.StochasticVolatility: {"mu": 0, "phi": 0.5, "sigma": 1},
        smc.RegimeVolatility: {"regimes": [smc.Regime()], "initial_price": 1.0},
        smc.Regime: {},
        smc.Calibration: {},
        smc.Prior: {"log_density": abs},
        bugs.compile: {"text": TEXT, "data": {"y": 1.0}},
        bugs.load: {"path": "none.bug"},
        model.filter: {"monitor": ["x"], **few},
        model.pmmh: {"parameters": ["a"], **chain},
        model.pimh: {"monitor": ["x"], **chain},
        model.simulate: {"monitor": ["x"], "draws": 2},
        **{plot: {"draws": drawn, "name": "a", "ax": ax} for plot in (smc.plot_trace, smc.plot_posterior)},
        bugs.plot_density: {"results": filtered, "name": "x", "ax": ax},
        bugs.plot_summary: {"results": filtered, "name": "x", "ax": ax},
    }


@pytest.mark.slow
def test_no_wrong_argument_gives_a_bare_error(result, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    warnings.simplefilter("ignore")
    calls, bare = right_calls(result), []
    public = {getattr(module, name) for module in (sgdlm, plots, smc, bugs) for name in module.__all__}
    assert {each for each in public if inspect.isfunction(each)} <= set(calls)
    for function, right in calls.items():
        # These would start a cluster, or look for one.
        names = set(inspect.signature(function).parameters) - {"workers", "scheduler"}
        for arguments in [right | {name: value} for name in sorted(names) for value in WRONG] + [{}]:
            try:
                function(**arguments)
            except SgdlmError:
                pass
            except Exception as error:
                wrong = {
                    name: type(x).__name__ for name, x in arguments.items() if right.get(name, ...) is not x
                }
                bare.append(f"{function.__name__} {wrong}: {error!r:.80}")
    assert not bare, "\n".join(bare)


@pytest.mark.parametrize(
    ("call", "complaint"),
    [
        (lambda _: sgdlm.run(RETURNS, sgdlm.Config()), "run: store: a Config cannot be used"),
        (lambda _: sgdlm.run(RETURNS, draws=200), "Settings go into config"),
        (lambda result: sgdlm.simulate(result, 100), "by name given, horizon"),
        (lambda result: sgdlm.simulate(result, draw=100), "Did you mean draws"),
        (lambda result: sgdlm.risk({501: 1}, result), "risk: store"),
        (
            lambda result: plots.fan_chart(result, 501, days="ten"),
            "days: 'ten' cannot be used. It should be a valid integer",
        ),
        (lambda result: sgdlm.simulate(result, horizon=True), "horizon: True"),
        (lambda result: sgdlm.simulate(result, draws="300"), "draws: '300'"),
        (lambda result: sgdlm.simulate(result, client="tcp://head"), "client: .*distributed.Client"),
        (lambda result: sgdlm.posterior(result, draws=np.ma.masked), "draws"),
        (lambda result: plots.entropy(result, ax=Figure()), "ax: .*Axes"),
        (lambda _: smc.resample([1, 2]), "n: missing"),
        (lambda _: smc.RegimeVolatility([smc.Regime(rho=2)], 1), "regimes: 2 .* less than 1"),
        (lambda _: smc.RegimeVolatility([(0, 0.1, -4, 0.1, 0)], 1), "regimes"),
        (lambda result: sgdlm.simulate(result.sel(series=["501"])), "select from the result"),
        (lambda result: sgdlm.simulate(xr.Dataset(result.data_vars)), "no filter's state"),
    ],
)
def test_a_misplaced_argument_is_named(result, call, complaint):
    with pytest.raises(InputError, match=complaint):
        call(result)


@pytest.mark.parametrize(
    ("fault", "kind"),
    [(lambda: {}["state"], KeyError), (lambda: len(3), TypeError), (lambda: INTEGER("x"), ValidationError)],
)
def test_a_fault_in_a_users_model_stays_what_it_is(fault, kind):
    class Broken(smc.Model):
        def initial(self, rng, particles):
            return fault()

    with pytest.raises(kind) as caught:
        smc.particle_filter(Broken(), np.zeros(3))
    assert caught.type is kind


def test_numbers_days_and_mappings_may_come_from_numpy_pandas_and_xarray(result):
    day, book = RETURNS.index[-3], {501: 0.5, 502: 0.5}
    expected = sgdlm.risk(result, book, given={503: -0.01}, horizon=2, draws=300, as_of=f"{day:%F}")
    for as_of, horizon, draws in [
        (day, np.int32(2), 3e2),
        (day.date(), xr.DataArray(2), np.float64(300)),
        (day.to_datetime64(), np.array(2), np.uint16(300)),
        (day.to_period("D"), 2, 300),
        (result["time"][-3], 2, 300),
    ]:
        given = pd.Series({503: -0.01})
        found = sgdlm.risk(result, pd.Series(book), given=given, horizon=horizon, draws=draws, as_of=as_of)
        xr.testing.assert_identical(found, expected)
    ax = plots.fan_chart(result, result["series"][0], days=np.int64(5), ax=Figure().add_subplot())
    assert ax.get_title(loc="left") == "501"


def test_particle_methods_take_numpys_scalars_and_any_collection():
    y, model = [0.5, 1.0], bugs.compile(TEXT, xr.Dataset({"y": 1.0}))
    loose = smc.LocalLevel(np.float32(0.5), xr.DataArray(1))
    for found, expected in [
        (
            smc.particle_filter(loose, pd.Series(y), particles=np.int16(50), seed=np.uint8(3)),
            smc.particle_filter(smc.LocalLevel(0.5, 1), y, particles=50, seed=3),
        ),
        (
            smc.particle_learning(y, initial_level=np.array([0, 10]), level_prior=[5, 0.4]),
            smc.particle_learning(y),
        ),
        (
            model.filter((name for name in "xa"), probabilities=np.array([0.5]), density=np.True_),
            model.filter(["x", "a"], probabilities=[0.5], density=True),
        ),
        (model.likelihood_scan(pd.DataFrame({"a": y})), model.likelihood_scan({"a": y})),
    ]:
        xr.testing.assert_identical(found, expected)
    assert smc.RegimeVolatility((smc.Regime(mu=np.float32(-4)),), 1, calibration=smc.Calibration(patience=5))


@pytest.mark.filterwarnings("ignore:the draws of")
def test_priors_and_starts_may_be_series():
    def sample(kind):
        short = {"draws": 8, "warmup": 2, "chains": 1, "particles": 20}
        return smc.pmmh(level, [0.5], kind({"a": stats.norm()}), start=kind({"a": 0.3}), **short)

    xr.testing.assert_identical(sample(pd.Series), sample(dict))


def test_a_generator_reaches_the_function_unspent():
    effect = sgdlm.counterfactual(RETURNS, (name for name in [501]), RETURNS.index[-1], QUICK, placebos=0)
    assert effect["series"].values.tolist() == ["501"]


def test_checks_load_neither_dask_nor_matplotlib():
    code = """import sys; from sgdlm import smc
try: smc.likelihood_scan(abs, [1], {}, client=3)
except ValueError: print({"distributed", "matplotlib", "arviz_stats"} & set(sys.modules))"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.slow
def test_a_dataset_answers_as_its_store_does(result, tmp_path):
    stored, day = sgdlm.run(RETURNS, path := tmp_path / "s", QUICK), RETURNS.index[-5]
    for query in (
        sgdlm.simulate,
        sgdlm.covariance,
        sgdlm.posterior,
        lambda *a, **k: sgdlm.risk(*a, {501: 1}, **k),
    ):
        for each in (result, stored, xr.open_zarr(path)):
            xr.testing.assert_equal(query(each), query(path))
            xr.testing.assert_equal(query(each.sel(time=slice(day))), query(path, as_of=day))


def test_a_dataset_stays_at_its_close_when_the_store_moves_on(tmp_path):
    before = sgdlm.run(RETURNS[:-1], path := tmp_path / "s", QUICK)
    expected = sgdlm.simulate(path)
    sgdlm.run(RETURNS, path)
    xr.testing.assert_equal(sgdlm.simulate(before), expected)


def test_integers_are_names_everywhere(result):
    sigma = sgdlm.covariance(result)
    weights = sgdlm.optimal_weights(sigma, mean=RETURNS.mean(), target_return=1e-4, neutral_to=501)
    assert_allclose([weights.values @ RETURNS.mean(), weights.sel(series="501")], [1e-4, 0], atol=1e-12)
    config = sgdlm.Config(portfolios={7: pd.Series({501: 1.0})}, parents={501: [502]}, sectors={501: 10})
    assert (config.portfolios, config.parents, config.sectors) == (
        {"7": {"501": 1}},
        {"501": ["502"]},
        {"501": "10"},
    )


def test_percent_in_memory_is_caught():
    with pytest.warns(SgdlmWarning, match="look like percentages. Pass --percent"):
        mistaken = sgdlm.run(100 * RETURNS, config=QUICK)
    with pytest.raises(InputError, match="--percent"):
        sgdlm.risk(mistaken, {501: 1})
    advised = sgdlm.run(100 * RETURNS, config=QUICK | {"percent": True})
    assert_allclose(advised["observed"], RETURNS[35:])


def test_a_forecast_from_beyond_the_data_is_warned_of():
    with pytest.warns(SgdlmWarning, match="no forecast yet"):
        sgdlm.run(RETURNS, config=QUICK | {"forecast_from": "2040-01-01"})


def test_names_are_printed_whatever_the_locale(tmp_path):
    np.exp(RETURNS.cumsum()).add_prefix("Mü").to_csv(path := tmp_path / "p.csv")
    code = f"from sgdlm.cli import main; main(['read', {str(path)!r}])"
    printed = subprocess.check_output(
        [sys.executable, "-c", code], env=os.environ | {"PYTHONIOENCODING": "ascii"}
    )
    assert printed.decode().startswith("date,Mü501,")


def test_running_out_of_memory_gives_one_line(monkeypatch, capsys):
    monkeypatch.setattr("sgdlm.inputs.quotes.read_history", lambda *_: np.empty(2**60, np.int8))
    assert main(["read", "prices.csv"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("error: out of memory")
