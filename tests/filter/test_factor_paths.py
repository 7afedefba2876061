"""With latent factors, the filter and the forecast paths are one process."""

from functools import cache
from typing import NamedTuple
from unittest import mock

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import sgdlm
from benchmarks.common import draw_paths
from sgdlm.filter.components import factor_learning
from sgdlm.filter.components.factor_learning import FactorState
from sgdlm.filter.min_variance import min_variance_weights
from sgdlm.filter.predictive import Outcome
from sgdlm.filter.step import step
from sgdlm.model.constants import Constants
from sgdlm.runs.replay import close_of, snapshot
from sgdlm.values.kinds import RETURNS
from tests.cases import frame, gamma_matrix

pytestmark = pytest.mark.filterwarnings("ignore::sgdlm.SgdlmWarning")

SECTORS = {f"S{j}": "oil" if j < 5 else "banks" for j in range(10)}


class Model(NamedTuple):
    state: object
    spec: object
    engine: object

    @property
    def shocks(self):
        return self.spec.shocks(self.state)

    def after(self, returns):
        state, returns = self.state, returns.astype(float)
        outcome = Outcome(state.time, state.predictors, returns, ~np.isnan(returns))
        return self._replace(state=step(state, outcome, self.spec, self.engine).state)

    def paths(self, horizon, count):
        return draw_paths(self.state, self.spec, self.engine, horizon, count)

    def moments(self):
        """The next day's centre, and the scale matrices of the factors' part and of the rest."""
        prior, factors = self.state.prior, self.shocks.factors
        inverse = np.linalg.inv(np.eye(len(prior.mean)) - gamma_matrix(self.state.layout.graph, prior.mean))
        level = np.vecdot(prior.mean[:, : self.state.predictors.shape[1]], self.state.predictors)
        return (
            inverse @ level + factors.matrix @ factors.mean,
            factors.matrix @ factors.scale @ factors.matrix.T,
            inverse * prior.variance * self.shocks.level @ inverse.T,
        )


def market_returns(series, memory=0.0, days=200):
    """A market with that autocorrelation, a style, and pairs that share more."""
    rng = np.random.default_rng(0)
    market, style = rng.normal(size=(2, days, 1))
    for day in range(1, days):
        market[day] += memory * market[day - 1]
    pairs = rng.normal(size=(days, series))[:, np.arange(series) // 2]
    own = rng.normal(size=(days, series)) + 0.6 * pairs
    return frame(
        0.01 * (0.1 + market * rng.uniform(0.7, 1.5, series) + style * rng.normal(size=series) / 2 + own)
    )


def fitted(returns, store, **given):
    small = {"train_until": returns.index[-2].date(), "draws": 100, "recouple": "analytic", "threads": 1}
    # These tests call the step itself, which sees errors. Without leads or skews those are the returns.
    with mock.patch.dict(vars(RETURNS), constants=Constants(lead_evidence=1e9, skew_evidence=1e9)):
        sgdlm.run(returns, store, sgdlm.Config(**small | {"parents": 2} | given))
    found = snapshot(*close_of(store, None))
    return Model(found.state, found.spec, found.engine)


@pytest.fixture(scope="module")
def model_of(tmp_path_factory):
    @cache
    def model(series, sectors=False, lags=0, factors=None):
        store, given = tmp_path_factory.mktemp("store") / "s", {"sectors": SECTORS} if sectors else {}
        return fitted(market_returns(series, 0.6 * lags), store, lags=lags, factors=factors, **given)

    return model


@pytest.mark.slow
def test_the_filter_expects_the_second_day_that_the_paths_have(model_of):
    """In the units of the filter that saw its first day, a path's second day is like any first day."""
    model = model_of(40, lags=1)
    first, second = model.paths(2, 100_000).astype(float).mT
    views = np.column_stack([np.full(40, 1 / 40), np.eye(40, 20) - np.eye(40, 20, -20)])

    def gauge(model):
        centre, *scales = model.moments()
        return centre @ views, np.sqrt(np.vecdot(views.T @ sum(scales), views.T))

    centre, sd = gauge(model)
    usual = (first @ views - centre) / sd
    # Only after a large move can the two differ by much.
    market, own = np.argsort(usual[:, 0]), np.argsort((usual[:, 1:] ** 2).mean(axis=1))
    for chosen in (market[:1200], market[-250:], own[-250:]):
        centres, sds = np.transpose([gauge(model.after(day)) for day in first[chosen]], (1, 0, 2))
        errors = (second[chosen] @ views - centres) / sds
        for part in (slice(1), slice(1, None)):
            sizes = np.abs(errors[:, part]).mean(axis=1) / np.abs(usual[:, part]).mean()
            assert abs(sizes.mean() - 1) < 4 * stats.sem(sizes)
        assert abs(errors[:, 0].mean()) < 4 * stats.sem(errors[:, 0])


@pytest.mark.slow
def test_a_series_own_shock_lingers_as_long_in_the_paths_as_in_the_filter(model_of):
    model = model_of(40)
    first, second = model.paths(2, 40_000).astype(float).mT
    centre, common, own = model.moments()
    precision = np.linalg.inv(common + own)
    usual = np.abs((first - centre) @ precision) / np.sqrt(precision.diagonal())
    sizes = []
    for draw in np.argsort(-usual.max(axis=1))[:1000]:
        centre, common, own = model.after(first[draw]).moments()
        row = np.linalg.inv(common + own)[series := usual[draw].argmax()]
        sizes.append(abs(row @ (second[draw] - centre)) / np.sqrt(row[series]) / usual.mean())
    assert abs(np.mean(sizes) - 1) < 4 * stats.sem(sizes)


@pytest.mark.slow
@pytest.mark.parametrize("alarming", [-1, 1], ids=["falls", "rises"])
def test_volatility_rises_more_after_the_moves_that_have_raised_it_more(tmp_path, alarming):
    rng, variance, market = np.random.default_rng(0), 1.0, np.zeros((600, 1))
    for day in market:
        day[:] = rng.normal() * variance**0.5
        variance = 0.02 + 0.89 * variance + 0.18 * max(alarming * day[0], 0) ** 2
    returns = frame(0.01 * (market + rng.normal(size=(600, 12))))
    model = fitted(returns, tmp_path / "s", train_until=returns.index[250].date(), forecast_from="2030-01-01")
    first, second = -alarming * model.paths(2, 300_000).mean(axis=1)
    low, high = np.quantile(first, [0.05, 0.95])
    after_fall, after_rise = (
        np.abs(second - np.median(second))[days] for days in (first < low, first > high)
    )
    assert stats.ttest_ind(after_fall, after_rise, equal_var=False).statistic > 6


@pytest.mark.slow
@pytest.mark.parametrize("storm", [9.0, 1 / 9])
def test_volatility_reverts_along_the_paths(model_of, storm):
    model = model_of(5)
    part = model.state.part(FactorState)
    model = model._replace(state=model.state.with_part(part._replace(variance=storm * part.long_run)))
    calm = model._replace(state=model.state.with_part(part._replace(variance=part.long_run)))
    ours, usual = (stats.iqr(each.paths(126, 4000).mean(axis=1), axis=1) for each in (model, calm))
    excess = np.log(ours / usual) * np.sign(np.log(storm))
    assert excess[0] > 0.4 and excess[0] > excess[40] > excess[-1] > 0 and excess[-1] < excess[0] / 2


def test_a_series_in_distress_is_not_expected_to_make_a_fortune(tmp_path):
    """With a centre of zero in logs, 15% a day would have a mean gain of a quarter in 20 days."""
    returns, rng = market_returns(12, days=260), np.random.default_rng(1)
    returns.iloc[200:, 0] = 0.15 * rng.normal(size=60) - 0.15**2 / 2
    model = fitted(returns, tmp_path / "s", train_until=returns.index[199].date())
    logs = model.paths(20, 20_000)[:, 0].sum(axis=0)
    assert logs.std() > 0.55 and abs(np.expm1(logs).mean()) < 0.08


@pytest.mark.slow
def test_the_drag_does_not_feed_on_itself_after_a_collapse(tmp_path):
    returns = market_returns(8, days=260)
    returns.iloc[140:144, 0] = [-1.6, -2.3, 1.2, -1.9]
    returns.iloc[144:, 0] = 0.1 * np.random.default_rng(2).normal(size=116)
    fitted(returns, tmp_path / "s", train_until=returns.index[119].date(), draws=1000)
    stored = xr.open_zarr(tmp_path / "s").isel(series=0, horizon=0).forecast_quantile
    assert abs(stored.sel(probability=0.5)).max() < 0.3
    assert_allclose(stored.sel(probability=[0.05, 0.95])[-1], [-0.165, 0.165], rtol=0.3)


@pytest.mark.slow
def test_the_drag_outlasts_a_fresh_start_of_the_factors(tmp_path):
    returns = market_returns(18, days=240)
    returns.iloc[140:, 0] = 0.25 * np.random.default_rng(1).normal(size=100)
    returns.iloc[:190, 8:] = np.nan
    model = fitted(returns, tmp_path / "s", train_until=returns.index[119].date())
    state = model.state
    assert len(state.layout.members) == 18
    assert_allclose(state.part(FactorState).usual[0], (returns.iloc[:120, 0] ** 2).mean(), rtol=1e-4)
    assert model.shocks.drag(state.prior)[0] > 0.01


def next_day_with_and_without_a_change_of_basis(model, monkeypatch):
    day, found = model.paths(1, 100)[0, :, 0], []
    real, rng = factor_learning.change_of_basis, np.random.default_rng(0)

    def large(loadings, long_run, noise, general):
        root = np.eye(len(long_run)) + 0.3 * rng.normal(size=long_run.shape)
        return real(loadings, root @ long_run @ root.T, noise, general)

    for change in (large, lambda _, long_run, *rest: np.eye(len(long_run))):
        monkeypatch.setattr(factor_learning, "change_of_basis", change)
        found.append(model.after(day))
    assert not np.allclose(*(each.shocks.factors.matrix for each in found), rtol=0.1)
    return found


@pytest.mark.slow
@pytest.mark.parametrize("sectors", [False, True])
def test_a_change_of_basis_leaves_the_forecast_as_it_was(model_of, monkeypatch, sectors):
    changed, same = next_day_with_and_without_a_change_of_basis(model_of(14, sectors, factors=3), monkeypatch)
    for ours, theirs in zip(changed.moments(), same.moments(), strict=True):
        assert_allclose(ours, theirs, rtol=1e-8, atol=1e-15)


@pytest.mark.parametrize("sectors", [False, True])
def test_nor_does_it_change_what_the_loadings_learn_next(model_of, monkeypatch, sectors):
    """B·information·B′ is the same in any basis."""

    def invariant(model):
        part = model.state.part(FactorState)
        return np.einsum("ja,jab,jb->j", part.loadings, part.information, part.loadings)

    changed, same = next_day_with_and_without_a_change_of_basis(model_of(14, sectors, factors=3), monkeypatch)
    assert_allclose(invariant(changed), invariant(same))


@pytest.mark.slow
@pytest.mark.parametrize("flat", [False, True])
def test_minimum_variance_weights_agree_with_a_dense_solve(tmp_path, flat):
    """Heavy tails may stretch the factors' part and the rest unequally, which is left open here."""
    returns = market_returns(14)
    if flat:
        returns.iloc[-15:, 3] = 0
    model = fitted(returns, tmp_path / "s", sectors=SECTORS, factors=2)
    weights = min_variance_weights(model.state, model.shocks)
    held = model.state.layout.active
    _, common, own = (each[np.ix_(*[held] * each.ndim)] for each in model.moments())
    assert held.sum() == 14 - flat and not weights[~held].any() and not model.state.layout.plan.acyclic

    pulls = np.column_stack([common @ weights[held], own @ weights[held]])
    stretch = np.linalg.lstsq(pulls, np.ones(held.sum()))[0]
    assert 0.95 < stretch[1] / stretch[0] < 1.5
    dense = np.linalg.solve(stretch[0] * common + stretch[1] * own, np.ones(held.sum()))
    assert_allclose(weights[held], dense / dense.sum(), atol=1e-9)


@pytest.mark.parametrize("series", [5, 12])
def test_a_deeper_crash_never_leaves_the_market_calmer(model_of, series):
    model = model_of(series)
    sd = model.paths(1, 4000)[0].std(axis=1)
    variances = [model.after(-depth * sd).moments()[1].mean() for depth in (4, 7, 10, 14, 20)]
    assert (np.diff(variances) > 0).all(), variances


@pytest.mark.slow
def test_many_newcomers_do_not_end_a_storm(tmp_path):
    rng = np.random.default_rng(0)
    returns = frame(0.01 * (0.9 * rng.normal(size=(445, 1)) + 0.4 * rng.normal(size=(445, 12))))
    returns.iloc[:400, 4:] = np.nan
    returns.iloc[415:] *= 3
    joined, alone = (
        fitted(returns.iloc[:440, :width], tmp_path / str(width), train_until=returns.index[430].date())
        for width in (12, 4)
    )
    assert len(joined.state.layout.members) == 12
    ours, theirs = (stats.iqr(each.paths(1, 20_000)[0, :4].mean(axis=0)) for each in (joined, alone))
    assert 0.85 < ours / theirs < 1.15
