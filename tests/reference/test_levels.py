"""Real panels in levels, with no setting but the dates and the horizon."""

import pytest

import sgdlm
from benchmarks.levels import PANELS

pytestmark = [pytest.mark.exhaustive, pytest.mark.filterwarnings("ignore::sgdlm.SgdlmWarning")]


def show(scores):
    names = ["scaled_pinball_loss", "naive_scaled_pinball_loss", "mase", "coverage", "sum_coverage"]
    print(scores[names].squeeze(drop=True).to_dataframe().round(4).to_string())


@pytest.mark.parametrize(("name", "limits"), [("Retail", [0.125, 0.230]), ("Tourism", [0.232, 0.255])])
def test_the_australian_panels(reference_dir, name, limits):
    panel = PANELS[name]
    values = panel.values(reference_dir / "data")
    config = sgdlm.Config(
        values="levels", train_until=values.index[panel.training - 2].date(), horizon=panel.season
    )
    scores = sgdlm.evaluate(sgdlm.run(values, config=config)).sel(horizon=[1, panel.season], level=0.95)
    show(scores)
    assert (scores["scaled_pinball_loss"] <= limits).all()
    assert (abs(scores["coverage"] - 0.95) <= 0.03).all()
    assert name == "Tourism" or (scores["sum_coverage"] >= 0.88).all()


def test_fred_md_as_published_beats_the_last_value(reference_dir):
    result = sgdlm.run(reference_dir / "data/fred_md.csv.gz", config=sgdlm.Config(values="levels"))
    result = result.isel(horizon=0)
    print(*result["time"].values[[1, -1]].astype("datetime64[M]"))
    ours = abs(result["forecast_mean"].shift(time=1) - result["observed"])
    last = abs(result["observed"].shift(time=1) - result["observed"])
    ratios = (ours.where(last.notnull()).mean("time") / last.where(ours.notnull()).mean("time")).to_series()
    print(f"better on {(ratios < 1).sum()} of {ratios.count()}; median {ratios.median():.2f}")
    print("worst:", ratios.nlargest(3).round(2).to_dict())
    assert ratios.count() == 128 and (ratios < 1).mean() > 0.5 and ratios.max() <= 1.5


@pytest.mark.parametrize(("first", "least_at_a_year"), [(2003, 0.9), (2007, 0.6)])
def test_fred_md_through_four_calm_years_and_four_stormy_ones(reference_dir, first, least_at_a_year):
    dates = {"train_until": f"{first - 1}-12-31", "until": f"{first + 3}-12-31"}
    config = sgdlm.Config(values="levels", horizon=12, **dates)
    result = sgdlm.run(reference_dir / "data/fred_md.csv.gz", config=config)
    show(scores := sgdlm.evaluate(result).sel(horizon=[1, 12], level=0.95))
    assert (scores["coverage"] > [0.92, least_at_a_year]).all()
    assert (scores["scaled_pinball_loss"] < scores["naive_scaled_pinball_loss"]).all()
