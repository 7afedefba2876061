import re
from pathlib import Path

import numpy as np
import pandas as pd

import sgdlm
from sgdlm.pipeline.market import simulate_market

PAGE = Path(__file__).parents[2] / "docs" / "recipes.md"


def test_the_recipes_run_and_join_each_forecast_to_the_next_day(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    returns = np.log(simulate_market(4, 90).to_pandas()).diff().dropna()
    returns.iloc[-5, 2] = -0.15
    config = sgdlm.Config(parents=1, train_until=returns.index[60].date(), draws=200, importance_draws=200)
    store = sgdlm.run(returns, "sgdlm-demo/forecasts.zarr", config)
    made = {}
    for block in re.findall(r"```python\n(.*?)```", PAGE.read_text(), re.DOTALL):
        exec(block, made)

    miss = returns.index[-5], returns.columns[2]
    assert made["worst"].index[0] == miss
    assert pd.read_parquet("forecasts.parquet").loc[miss, "forecast_sd"] == store.forecast_sd[-6, 0, 2]
    assert (made["band"].diff("probability") > 0).all()
    assert made["cross_section"].forecast_sd[0] == made["wide"].iloc[-1].max()
