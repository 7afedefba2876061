import numpy as np
import pytest

import sgdlm
from sgdlm.engines.plan import make_plan
from sgdlm.runs.checks import check_cost
from tests import cases


def test_a_hopeless_graph_is_refused_before_any_store_is_made(tmp_path):
    noise = cases.frame(0.01 * np.random.default_rng(0).normal(size=(70, 1500)))
    config = cases.settings(noise, 60, parents=20, importance_draws=1_000_000, device="cpu")
    with pytest.raises(sgdlm.InputError, match=r"rows become dense.*minutes a day.*fewer --parents"):
        sgdlm.run(noise, tmp_path / "s", config)
    assert not list(tmp_path.iterdir())


def test_a_slow_graph_is_warned_of_and_many_draws_alone_are_not():
    rng = np.random.default_rng(0)
    config = sgdlm.Config(threads=1, importance_draws=1_000_000)
    with pytest.warns(sgdlm.SgdlmWarning, match="fills in"):
        check_cost(make_plan(cases.random_graph(rng, 400, 10)), config)
    check_cost(make_plan(cases.random_graph(rng, 100, 10)), sgdlm.Config(threads=1, importance_draws=2**24))


def test_forecasts_alone_are_not_refused_since_sweeps_may_solve_them():
    plan = make_plan(cases.random_graph(np.random.default_rng(0), 400, 10))
    with pytest.warns(sgdlm.SgdlmWarning, match="can be [1-9]\\d+\\.\\d minutes"):
        check_cost(
            plan, sgdlm.Config(threads=1, draws=1_000_000, horizon=20, recouple="analytic", device="cpu")
        )
