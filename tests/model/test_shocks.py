import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from sgdlm.model.dlm import NormalGamma
from sgdlm.model.parents import without_market
from sgdlm.model.rewiring import faded
from sgdlm.model.shocks import Shocks
from tests import cases


@pytest.mark.parametrize(("series", "size"), [(1, 0.1), (2, 30.0), (40, 1.0), (400, 0.3), (400, 6.0)])
def test_the_common_shock_is_integrated_out(series, size):
    rng = np.random.default_rng(series)
    error, spread, dof = (
        size * rng.standard_t(5, series),
        rng.uniform(0.5, 2, series),
        rng.uniform(4, 9, series),
    )
    posterior = Shocks(5.0, True).infer(error, spread, dof)

    grid = np.exp(np.linspace(-9, 3, 4001))
    given = stats.t.logpdf(error, dof, scale=np.sqrt(spread / grid[:, None])).sum(axis=1)
    joint = np.exp(given + stats.gamma.logpdf(grid, 10, scale=0.1) - posterior.log_density)
    assert_allclose(integrate.simpson(joint, x=grid), 1, rtol=1e-6)
    assert_allclose(integrate.simpson(grid * joint, x=grid), posterior.precision, rtol=1e-6)


def test_fading_out_ends_in_conditioning_on_zero():
    rng = np.random.default_rng(0)
    belief = start = cases.random_belief(rng, cases.random_graph(rng, 5, 3))
    leaving = np.zeros((5, 3), bool)
    leaving[1, [0, 2]] = True
    for days_left in (4, 3, 2, 1):
        belief = faded(belief, leaving, 1 / days_left)
        assert abs(belief.mean[1, 1]) <= abs(start.mean[1, 1]) + 0.05

    kept, gone, precision = [0, 2], [1, 3], np.linalg.inv(start.scale[1])
    scale = np.linalg.inv(precision[np.ix_(kept, kept)])
    assert_allclose(belief.scale[1][np.ix_(kept, kept)], scale)
    assert_allclose(belief.mean[1, kept], scale @ precision[kept] @ start.mean[1])
    assert not belief.mean[1, gone].any() and not belief.scale[1, gone].any()
    for part, expected in zip(belief.take([0, 2]), NormalGamma(*start).take([0, 2]), strict=True):
        assert_allclose(part, expected)


def test_only_what_is_shared_beyond_the_market_remains():
    rng = np.random.default_rng(0)
    returns = rng.normal(size=(2000, 30)) + 2 * rng.normal(size=(2000, 1))
    returns[:, :2] += rng.normal(size=(2000, 1))
    correlation = np.corrcoef(without_market(returns * rng.uniform(0.1, 10, 30)).T)
    assert correlation[0, 1] > 0.35
    assert np.abs(np.triu(correlation, 1)[2:]).max() < 0.15
