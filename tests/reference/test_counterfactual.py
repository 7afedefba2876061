"""German reunification, beside Abadie, Diamond and Hainmueller's (2015) synthetic control."""

import sgdlm
from benchmarks.effects import holds


def test_west_germanys_loss_is_near_the_published_one(reference_dir):
    source, config = reference_dir / "data/germany_gdp.csv", sgdlm.Config(values="levels")
    result = sgdlm.counterfactual(source, ["West Germany"], "1990-01-01", config).squeeze("series")
    low, median, high = result["mean_effect_quantile"].sel(probability=[0.05, 0.5, 0.95]).values
    last = (result["counterfactual_quantile"].sel(probability=0.5) / result["observed"])[-1].item() - 1
    placebos = holds(result["placebo_mean_effect_quantile"])
    print(f"{median:.0f} ({low:.0f} to {high:.0f}); 2003 {last:+.1%}; {placebos.sum()} hold zero")
    assert low < -1600 < high < 0 and abs(last - 0.12) < 0.04 and placebos.sum() >= 12
