"""Against West and Harrison's recursions as they print them, and against data from that model."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import sgdlm
from sgdlm.filter.paths import forecast_task
from sgdlm.model.levels import structure
from sgdlm.model.levels.structure import Basis, Law
from sgdlm.runs.replay import close_of, snapshot
from tests.values.panels import run, sales


class Textbook:
    """A damped trend and Fourier terms whose states rotate, with block discounts and unit noise."""

    def __init__(self, first, discounts, damping, scales, period=12):
        angles = 2 * np.pi * np.arange(1, period // 2) / period
        turns = [[[np.cos(a), np.sin(a)], [-np.sin(a), np.cos(a)]] for a in angles]
        self.G = linalg.block_diag([[1, damping], [0, damping]], *turns, -1)
        self.F = np.array([1, 0] * (len(angles) + 1) + [1.0])
        self.blocks, self.discounts = [slice(0, 1), slice(1, 2), slice(2, None)], discounts
        self.a, self.R = np.eye(len(self.F))[0] * first, np.diag(np.repeat(scales, [1, 1, period - 1]))

    def forecast(self):
        return self.F @ self.a, self.F @ self.R @ self.F + 1

    def update(self, y):
        f, q = self.forecast()
        gain = self.R @ self.F / q
        self.a, P = (
            self.G @ (self.a + gain * (y - f)),
            self.G @ (self.R - q * np.outer(gain, gain)) @ self.G.T,
        )
        self.W = linalg.block_diag(
            *(P[b, b] * (1 / d - 1) for b, d in zip(self.blocks, self.discounts, strict=True))
        )
        self.R = P + self.W


@pytest.mark.slow
def test_one_series_with_fixed_discounts_is_the_textbooks(tmp_path):
    values = sales(120, 1)
    given = {"preset": "paper", "priors": "scaled", "transform": "log", "delta_phi": 0.95, "beta": 0.97}
    result = run(values, tmp_path / "s", draws=40_000, horizon=12, **given).isel(series=0)
    law, logs = (
        snapshot(*close_of(tmp_path / "s", None)).state.values.model.law,
        np.log(values["S0"].values),
    )
    book = Textbook(logs[0], [0.95] * 3, law.damping[0], law.first_scale[0])
    count, squares, scores, medians = 0, 0, [], []
    for row, y in enumerate(logs):
        f, q = book.forecast()
        if row >= 60:
            scores.append(stats.t.logpdf(y, count, f, np.sqrt(q * squares / count)) - y)
        book.update(y)
        if row >= 13:
            count, squares = 0.97 * (count + 1), 0.97 * (squares + (y - f) ** 2 / q)
        if row >= 60:
            medians.append([book.F @ np.linalg.matrix_power(book.G, h) @ book.a for h in range(12)])
    exact = snapshot(*close_of(tmp_path / "s", None))
    assert_allclose(forecast_task(exact.state, exact.spec, 12).path_map.mean[:, 0], medians[-1], rtol=1e-10)
    assert_allclose(np.log(result["forecast_quantile"].sel(probability=0.5)), medians, atol=3e-3)
    # The variances' priors differ, and are forgotten.
    assert_allclose(result["log_score"][-30:], scores[-30:], atol=0.03)


def test_paths_have_the_covariance_of_a_constant_innovation():
    basis, law = Basis.of(4), Law(np.array([[0.6, 0.9, 0.97]]), np.array([0.9]), np.array([[9.0, 1, 2]]))
    belief = structure.discounted(
        structure.first_belief(np.ones(1), law, basis, np.empty((1, 0))), law, basis
    )
    rows = np.array([1, 2, 5, 6])
    _, root = structure.ahead(belief, law.damping, basis.at(rows)[:, None], np.diff(rows, prepend=0))
    G, R, states = linalg.block_diag([[1, 0.9], [0, 0.9]], np.eye(3)), belief.scale[0], {}
    for row in range(1, 7):
        states[row] = R = G @ R @ G.T + belief.innovation[0]
    expected = [
        [
            basis.at(max(a, b))
            @ np.linalg.matrix_power(G, abs(a - b))
            @ states[min(a, b)]
            @ basis.at(min(a, b))
            for a in rows
        ]
        for b in rows
    ]
    assert_allclose(root[..., 0] @ root[..., 0].T, expected + np.eye(4), rtol=1e-10)


def simulated(rows, series, seed):
    """Each error is the textbook filter's own, and a third of its variance is common."""
    rng = np.random.default_rng(seed)
    books = [Textbook(1000.0, [0.6, 0.99, 0.7 ** (1 / 12)], 1.0, [100, 0.001, 30]) for _ in range(series)]
    values = np.empty((rows, series))
    for row in values:
        errors = (rng.normal() + np.sqrt(2) * rng.normal(size=series)) / np.sqrt(3)
        for j, (book, error) in enumerate(zip(books, errors, strict=True)):
            f, q = book.forecast()
            row[j] = f + np.sqrt(q) * error
            book.update(row[j])
    return pd.DataFrame(values, pd.date_range("1950-01-01", periods=rows, freq="MS")).add_prefix("S")


@pytest.mark.slow
def test_pits_are_uniform_at_one_and_twelve_rows():
    result = run(simulated(660, 12, seed=0), training=180, horizon=12, draws=400)
    for horizon in (1, 12):
        quantiles = result["forecast_quantile"].sel(horizon=horizon).shift(time=horizon)[horizon:]
        below = (result["observed"][horizon:] < quantiles).mean(["time", "series"])
        # The errors are correlated across series, and overlap in time.
        independent = 480 * 4 / max(horizon / 2, 1)
        error = abs(below - below["probability"]).max().item()
        print(f"horizon {horizon}: the PITs' distribution is within {error:.3f} of uniform")
        assert error < 1.63 / np.sqrt(independent)
    assert_allclose(sgdlm.evaluate(result)["sum_coverage"].sel(level=0.9, horizon=[1, 12]), 0.9, atol=0.06)
