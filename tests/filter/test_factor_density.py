"""With latent factors, the log score is the density of the draws.

The brute force restates the model in plain NumPy. Given the coefficients and the gamma shocks, the stretched
returns are jointly normal, so their density is an average of normal densities, gaps included.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import pytest
from scipy import stats

import sgdlm
from benchmarks.common import draw_paths
from sgdlm.filter.predictive import Outcome
from sgdlm.filter.step import step
from sgdlm.runs.replay import close_of, snapshot
from tests.cases import frame, gamma_matrix, normal_draws

pytestmark = pytest.mark.filterwarnings("ignore::sgdlm.SgdlmWarning")

SECTORS = {f"S{j}": "oil" if j < 4 else "banks" for j in range(9)}
CASES = {
    "1": (1, {"parents": 0}),
    "2": (2, {"parents": 1}),
    "5": (5, {"parents": 2, "lags": 1}),
    "12": (12, {"parents": 3}),
    "5 in distress": (5, {"parents": 2}),
    "12 in sectors": (12, {"parents": 2, "sectors": SECTORS}),
}
# What the score's own approximations may add to the brute force's error.
COMPLETE_ALLOWANCE, GAP_ALLOWANCE = 0.02, 0.05


class Model(NamedTuple):
    state: object
    spec: object
    engine: object

    def log_score(self, returns, usable=None):
        scored = ~np.isnan(returns)
        outcome = Outcome(
            self.state.time, self.state.predictors, returns, scored if usable is None else usable
        )
        _, forecast, naive, posterior = step(self.state, outcome, self.spec, self.engine)
        return forecast.log_density(scored, naive, posterior.diagnostics.log_det)

    def draws(self, count):
        return draw_paths(self.state, self.spec, self.engine, 1, count)[0].T.astype(float)


def market_returns(series):
    """Large enough for the taper to matter, with a drift, and with a storm at the end."""
    rng = np.random.default_rng(series)
    pairs = rng.normal(size=(130, series))[:, np.arange(series) // 2]
    values = 0.2 + rng.standard_t(6, size=(130, series)) + 0.7 * pairs + rng.normal(size=(130, 1))
    values[-3:] *= 2.5
    return frame(0.05 * values * rng.uniform(0.6, 1.4, series))


def with_strong_cycles(state):
    """Factors leave parents too little to show a mistake in the determinant, so give them more."""
    graph, prior = state.layout.graph, state.prior
    if not graph.slots:
        return state
    sd = np.sqrt(prior.variance)
    unit = sd[:, None] / sd[graph.parents] / np.sqrt(graph.slots) * graph.filled
    mean, scale, slots = prior.mean.copy(), prior.scale.copy(), np.arange(-graph.slots, 0)
    mean[:, slots] = 0.3 * unit
    scale[:, slots, slots] += (0.06 * unit) ** 2
    return state._replace(prior=prior._replace(mean=mean, scale=scale))


def in_distress(state):
    """One series moves six times as much as it did, so its volatility drag is large."""
    prior, change = state.prior, np.where(np.arange(len(state.prior.dof)) == 0, 36.0, 1.0)
    return state._replace(prior=prior._replace(variance=prior.variance * change))


@pytest.fixture(scope="module")
def model_of(tmp_path_factory):
    @cache
    def model(case, strong=True):
        series, given = CASES[case]
        returns, store = market_returns(series), tmp_path_factory.mktemp("store") / "s"
        small = {"train_until": returns.index[119].date(), "draws": 100, "recouple": "analytic", "threads": 1}
        sgdlm.run(returns, store, sgdlm.Config(**small | given))
        found = snapshot(*close_of(store, None))
        assert found.spec.shocks(found.state).factors and (series == 1 or not found.state.layout.plan.acyclic)
        state = in_distress(found.state) if "distress" in case else found.state
        return Model(with_strong_cycles(state) if strong else state, found.spec, found.engine)

    return model


class Normals(NamedTuple):
    """The stretched returns' distribution, as a weighted mixture."""

    mean: np.ndarray  # (count, m)
    root: np.ndarray  # (count, m, m + K)
    weight: np.ndarray
    taper: np.ndarray

    def draws(self, rng):
        normals = rng.normal(size=(len(self.mean), self.root.shape[2]))
        values = self.mean + np.einsum("nja,na->nj", self.root, normals)
        return self.taper * np.arcsinh(values / self.taper)

    def log_densities(self, days):
        """Of `days` (days, m) that have the same gaps, and the standard errors."""
        known = ~np.isnan(days[0])
        angles, root = (days / self.taper)[:, known], self.root[:, known]
        covariance = root @ root.mT
        errors = (self.taper[known] * np.sinh(angles)).T - self.mean[:, known, None]
        distance = (errors * np.linalg.solve(covariance, errors)).sum(axis=1)
        log_det = np.linalg.slogdet(2 * np.pi * covariance)[1][:, None]
        terms = self.weight[:, None] * np.exp(-(distance + log_det) / 2) * np.cosh(angles).prod(axis=1)
        return np.log(terms.mean(axis=0)), stats.sem(terms) / terms.mean(axis=0)


def normal_mixture(model, count, rng, wide=False):
    """`wide` makes the factors' and the jumping series' large shocks more frequent, and weighs them down."""
    state, shocks = model.state, model.spec.shocks(model.state)
    prior, factors, graph = state.prior, shocks.factors, state.layout.graph
    dof = np.array([shocks.law.dof, factors.constants.factor_dof, *np.minimum(prior.dof, shocks.tail_dof)])
    drawn = dof.copy()
    if wide:
        drawn[1 : 3 if graph.series > 2 else None] = 1.0
    gammas = rng.gamma(drawn / 2, 2 / drawn, (count, len(dof)))
    wanted, used = (stats.gamma.logpdf(gammas, each / 2, scale=2 / each) for each in (dof, drawn))
    precision = gammas[:, :1] * gammas[:, 2:]

    states = prior.mean + normal_draws(rng, prior.scale, count) / np.sqrt(precision)[..., None]
    inverse = np.linalg.inv(np.eye(graph.series) - gamma_matrix(graph, states))
    level = (states[..., : state.predictors.shape[1]] * state.predictors).sum(axis=2)
    noise = np.sqrt(prior.variance * shocks.own.level * np.exp(shocks.log_level) / precision)
    common = factors.matrix * np.sqrt(factors.variance) @ np.linalg.cholesky(factors.correlation)
    # The market's error is skewed, so it is drawn too, and more widely than it should be if `wide`.
    normal = rng.normal(size=count) * (spread := 2 if wide else 1)
    market, sd = normal / np.sqrt(gammas[:, 1]), np.sqrt(dof[1] / (dof[1] - 2))
    leaning = factors.lean * (np.hypot(market, sd / 2) - 0.97 * sd) * np.sqrt(factors.variance[0])
    by_market = np.outer(market, common[:, 0]) + np.outer(leaning, factors.matrix[:, 0])
    common[:, 0] = 0
    log_weight = (
        (wanted - used).sum(axis=1) + stats.norm.logpdf(normal) - stats.norm.logpdf(normal, scale=spread)
    )
    lasting = prior.variance * dof[0] / (dof[0] - 2) * shocks.tail_dof / (shocks.tail_dof - 2)
    return Normals(
        np.einsum("nij,nj->ni", inverse, level)
        + by_market
        - np.maximum(lasting - factors.usual, 0) / (2 * factors.taper)
        + factors.matrix @ (factors.coefficients * factors.predictors).sum(axis=1),
        np.concatenate([inverse * noise[:, None], common / np.sqrt(gammas[:, 1, None, None])], axis=2),
        np.exp(log_weight),
        factors.taper,
    )


def telling_days(model):
    """Two ordinary days, a crash of five deviations, and one series' jump of as many."""
    draws = model.draws(2000)
    sd = stats.iqr(draws, axis=0, scale="normal")
    ordinary = draws[np.abs(draws / sd).max(axis=1) < 2.5][:4]
    ordinary[2] = ordinary[2] / 2 - 5 * sd
    ordinary[3, 0] = 5 * sd[0]
    return ordinary


def differences(model, days, count):
    exact, error = normal_mixture(model, count, np.random.default_rng(0), wide=True).log_densities(days)
    return np.array([model.log_score(day) for day in days]) - exact, error


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_log_score_agrees_with_brute_force(model_of, case):
    model = model_of(case)
    difference, error = differences(model, telling_days(model), 1_500_000 // max(CASES[case][0], 2))
    assert error.max() < 0.15
    assert (np.abs(difference) < 4 * error + COMPLETE_ALLOWANCE).all(), difference


@pytest.mark.slow
@pytest.mark.parametrize(("case", "gaps"), [("2", [1]), ("5", [1, 3]), ("12 in sectors", [2, 5, 11])])
def test_with_gaps_it_is_the_density_of_the_rest(model_of, case, gaps):
    model = model_of(case, strong=False)
    days = telling_days(model)
    days[:, gaps] = np.nan
    difference, error = differences(model, days, 40_000)
    assert (np.abs(difference) < 4 * error + GAP_ALLOWANCE).all(), difference


@pytest.mark.parametrize(("case", "gaps"), [("2", [1]), ("12", [1, 5, 11]), ("12 in sectors", [2, 5, 11])])
def test_so_it_is_on_ordinary_days_where_the_missing_parents_matter(model_of, case, gaps):
    model = model_of(case)
    days = telling_days(model)[:2]
    days[:, gaps] = np.nan
    difference, error = differences(model, days, 40_000)
    assert (np.abs(difference) < 4 * error + GAP_ALLOWANCE).all(), difference


def test_a_jump_is_scored_the_same_whether_or_not_it_is_learnt_from(model_of):
    model = model_of("5")
    day = telling_days(model)[3]
    assert model.log_score(day, usable=np.arange(5) > 0) == pytest.approx(model.log_score(day), abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_engine_draws_what_the_brute_force_draws(model_of, case):
    model, rng = model_of(case), np.random.default_rng(1)
    ours, theirs = normal_mixture(model, 50_000, rng).draws(rng), model.draws(200_000)
    root = np.linalg.cholesky(np.atleast_2d(np.cov(ours.T)))

    def statistics(draws):
        white = np.linalg.solve(root, draws.T).T
        views = np.column_stack([white, draws.mean(axis=1) / root[0, 0], np.sqrt((white**2).mean(axis=1))])
        return np.column_stack([np.tanh(views), np.exp(-(views**2)), np.abs(views) > 2.5])

    assert stats.ttest_ind(statistics(ours), statistics(theirs), equal_var=False).pvalue.min() > 2e-5


@pytest.mark.slow
@pytest.mark.parametrize(("case", "nodes"), [("1", 30), ("2", 11)])
def test_the_density_integrates_to_the_draws(model_of, case, nodes):
    model = model_of(case)
    draws = model.draws(400_000)
    centre, root = draws.mean(axis=0), np.linalg.cholesky(np.atleast_2d(np.cov(draws.T)))
    # Gauss–Legendre nodes on each half axis, spread by a tangent to reach the tails.
    places, weights = np.polynomial.legendre.leggauss(nodes)
    reach = np.arctan(12) / 2
    angles = reach * np.concatenate([places - 1, places + 1])
    axis, widths = np.tan(angles), reach * np.tile(weights, 2) / np.cos(angles) ** 2
    index = np.indices([len(axis)] * len(centre)).reshape(len(centre), -1).T
    grid, white = axis[index], np.linalg.solve(root, (draws - centre).T).T
    density = np.exp([model.log_score(centre + root @ point) for point in grid])
    mass = density * widths[index].prod(axis=1) * root.diagonal().prod()

    assert mass.sum() == pytest.approx(1, abs=3e-3)
    for statistic in (
        lambda z: (z > 0).all(axis=1),
        lambda z: np.exp(-(z**2).sum(axis=1)),
        lambda z: 1 / (1 + z.sum(axis=1) ** 2),
        lambda z: np.tanh((z**2).sum(axis=1) / 9),
    ):
        sample = statistic(white)
        assert abs(mass @ statistic(grid) - sample.mean()) < 4 * stats.sem(sample) + 2e-3


def importance_ratios(model, count):
    """q/p at the engine's draws, for a normal q that is narrower than p. Their mean is one."""
    draws = model.draws(20_000)
    narrow = stats.multivariate_normal(draws.mean(axis=0), 0.7 * np.cov(draws.T))
    return np.exp([narrow.logpdf(day) - model.log_score(day) for day in draws[:count]])


@pytest.mark.slow
@pytest.mark.parametrize("case", ["5", "12 in sectors"])
def test_the_draws_weigh_a_known_density_to_one(model_of, case):
    ratios = importance_ratios(model_of(case), 300)
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.3


def test_a_jump_beside_a_missing_parent_keeps_its_heavy_tail(model_of):
    model = model_of("12")
    days = telling_days(model)[3:]
    days[:, model.state.layout.graph.parents[0, 0]] = np.nan
    difference, error = differences(model, days, 60_000)
    assert (np.abs(difference) < 4 * error + 2 * GAP_ALLOWANCE).all(), difference
