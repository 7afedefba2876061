import numpy as np
import pytest
from scipy.stats import kurtosis

from sgdlm.evaluation.study.simulated_market import simulate_market


@pytest.fixture(scope="module")
def returns():
    return np.log(simulate_market()).diff("time")


def test_prices_are_seeded_and_fall_on_business_days():
    prices = simulate_market(7, 30, seed=1)
    assert prices.sizes == {"time": 30, "series": 7}
    assert (prices > 0).all()
    assert (prices.time.dt.dayofweek < 5).all()
    assert prices.identical(simulate_market(7, 30, seed=1))
    assert not prices.equals(simulate_market(7, 30, seed=2))


def test_sectors_move_together_on_top_of_the_market(returns):
    sector = np.array([name.split("_")[0] for name in returns.series.values])
    assert np.unique(sector, return_counts=True)[1].tolist() == [40] * 10
    correlation, same = np.corrcoef(returns.T), sector[:, None] == sector
    assert correlation[same].mean() - 0.1 > correlation[~same].mean() > 0.15


def test_calm_days_have_heavy_tails_and_clustered_volatility(returns):
    calm = returns.values[:330]
    own = calm - calm.mean(axis=1, keepdims=True)
    size = np.abs(own) - np.abs(own).mean(axis=0)
    assert np.median(kurtosis(own)) > 1
    assert (size[1:] * size[:-1]).mean() / size.var() > 0.02


def test_the_crisis_is_in_the_last_third(returns):
    volatility = returns.mean("series").to_pandas().rolling(20).std()
    assert volatility.iloc[333:].max() > 1.5 * volatility.iloc[:333].max()
