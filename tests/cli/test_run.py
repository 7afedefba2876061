import json
from pathlib import Path

import pytest
import xarray as xr
from numpy.testing import assert_allclose

import sgdlm
from sgdlm.evaluation.study.simulated_market import simulate_market

PRICES = simulate_market(series=6, days=160).to_pandas()
DAYS = PRICES.index.date
RUN = (
    f"run prices.csv --store out.zarr --train-until {DAYS[120]} --forecast-from {DAYS[140]} "
    "--parents 2 --draws 200 --importance-draws 500"
)


@pytest.fixture(autouse=True)
def prices(tmp_path):
    PRICES.to_csv(tmp_path / "prices.csv")


@pytest.mark.slow
def test_run_then_evaluate(command):
    result = command(f"{RUN} --horizon 2")
    assert (result.status, result.out) == (0, ""), result.err
    store = xr.open_zarr("out.zarr")
    assert store.time.dt.date.values.tolist() == DAYS[121:].tolist()

    scores = json.loads(command("evaluate out.zarr --json").out)
    assert (scores["days"], scores["horizon"]) == (19, [1, 2])
    assert_allclose(scores["log_score"], store.log_score[-19:].mean())
    assert_allclose(scores["coverage"], sgdlm.evaluate(store).coverage)
    assert "Days scored: 5 " in command(f"evaluate out.zarr --from {DAYS[150]} --until {DAYS[154]}").out
    assert (
        json.loads(command(f"evaluate out.zarr --json --until {DAYS[141]}").out)["coverage_error"][1] is None
    )


@pytest.mark.slow
def test_a_later_run_needs_no_settings(command):
    assert command(f"{RUN} --until {DAYS[150]}").status == 0
    assert xr.open_zarr("out.zarr").sizes["time"] == 30
    for _ in range(2):
        assert command("run prices.csv --store out.zarr").status == 0
        assert xr.open_zarr("out.zarr").sizes["time"] == 39


def test_only_flags_that_are_given_override_the_file(command):
    Path("settings.toml").write_text("horizon = 3\nparents = 4")
    assert command(f"{RUN} --config settings.toml").status == 0
    sizes = xr.open_zarr("out.zarr").sizes
    assert (sizes["horizon"], sizes["slot"]) == (3, 2)


@pytest.mark.parametrize(
    ("file", "text", "line", "complaint"),
    [
        ("graph.csv", "series,parent\nSIM01_001,NOPE", f"{RUN} --parents graph.csv", "NOPE"),
        ("graph.csv", "series,parent\nSIM01_001,SIM01_001", f"{RUN} --parents graph.csv", "own parent"),
        ("prices.csv", PRICES[:3].to_csv(), "run prices.csv --store out.zarr --parents 2", "history"),
        ("prices.csv", PRICES.replace(PRICES.iloc[-1, 0], 0).to_csv(), RUN, "line 161, column SIM01_001"),
    ],
    ids=["unknown parent", "own parent", "too little history", "price not positive"],
)
def test_bad_input_gets_one_line_and_leaves_no_store(command, file, text, line, complaint):
    Path(file).write_text(text)
    result = command(line)
    assert (result.status, result.err.count("\n")) == (2, 1), result.err
    assert complaint in result.err
    assert {path.name for path in Path().iterdir()} == {"prices.csv", file}
