import io

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import sgdlm
from sgdlm import plots
from sgdlm.evaluation.study.simulated_market import simulate_market

MONEY = r"US$ \bad{ HK$"


@pytest.fixture(scope="module")
def store():
    returns = np.log(simulate_market(4, 140).to_pandas()).diff().dropna()
    returns.columns = ["A", "B", "C", MONEY]
    until = returns.index[60].date()
    return sgdlm.run(
        returns, config=sgdlm.Config(parents=2, horizon=3, train_until=until, draws=200, importance_draws=200)
    )


@pytest.fixture
def ax():
    return Figure().add_subplot()


def test_a_fan_sets_each_outcome_in_the_forecast_of_the_day_before(store, ax):
    assert plots.fan_chart(store, "B", days=10, ax=ax) is ax
    band, dots = ax.collections[0].get_paths()[0].vertices, ax.collections[-1].get_offsets()
    assert tuple(dots[-1]) == (0, store.observed.sel(series="B")[-1])
    lower = store.forecast_quantile.sel(series="B", probability=0.005).values
    assert {(-0.5, lower[-2, 0]), (0.5, lower[-2, 0]), (3.5, lower[-1, 2])} <= set(map(tuple, band.tolist()))


def test_volatility_is_dated_by_the_outcome(store, ax):
    observed, forecast = plots.volatility(store, "A", ax=ax).lines
    assert observed.get_ydata()[-1] == pytest.approx(store.observed[-60:, 0].std(ddof=1).item())
    assert forecast.get_ydata()[-1] == store.forecast_sd[-2, 0, 0]


def test_the_cumulative_score_skips_days_that_cover_other_series(store, ax):
    worse = store.assign(log_score=store.log_score - 2).copy(deep=True)
    worse.observed_count[-3] = 1
    line = plots.cumulative_log_score(store, worse, ax=ax).lines[-1]
    assert line.get_ydata()[-1] == pytest.approx(2 * (store.log_score.count().item() - 1))


def test_calibration_is_coverage_less_the_level(store, ax):
    ends = store.forecast_quantile.sel(horizon=1, probability=[0.25, 0.75]).values[:-1]
    inside = (ends[..., 0] <= store.observed.values[1:]) & (store.observed.values[1:] <= ends[..., 1])
    gaps = dict(plots.calibration(store, ax=ax).lines[-1].get_xydata())
    assert gaps[50] == pytest.approx(100 * inside.mean() - 50)


def test_the_graph_has_a_chord_for_each_link(store, ax):
    assert len(plots.parent_graph(store, ax=ax).collections[0].get_paths()) == 4 * 2


def test_dollar_signs_are_not_read_as_maths(store):
    title_and_legend, labels = Figure().subplots(2)
    plots.trend({MONEY: store}, MONEY, ax=title_and_legend)
    plots.parent_graph(store.assign_coords(series=[*"abc", r"$\x{$"], node=[*"abc", r"$\x{$"]), ax=labels)
    labels.figure.savefig(io.BytesIO(), format="png")


def test_long_labels_lose_what_they_all_start_with(store):
    names = [f"Victoria|{name}" for name in ("Cafes", "Clothing", "Cars", "Cosmetics and more")]
    ax = plots.parent_graph(store.assign_coords(series=names, node=names), ax=Figure().subplots())
    assert {text.get_text() for text in ax.texts} == {"Cafes", "Clothing", "Cars", "Cosmetics a…"}


def test_a_plot_makes_its_own_figure(store):
    pyplot.switch_backend("agg")
    ax = sgdlm.plots.sample_size(store)
    pyplot.close(ax.figure)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), store.ess)


def test_what_cannot_be_plotted_is_refused(store):
    with pytest.raises(sgdlm.InputError, match="no series 'Z'"):
        plots.fan_chart(store, "Z")
    with pytest.raises(sgdlm.InputError, match="no 'parent'"):
        plots.parent_graph(store.drop_vars("parent"))
