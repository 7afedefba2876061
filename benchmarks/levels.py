"""Monthly and quarterly panels in levels, beside statsforecast's models. Each has one core."""

import subprocess
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import sgdlm
from benchmarks.common import Options, print_header, print_row, verdict

PROBABILITIES = np.array([0.025, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.975])


class Panel(NamedTuple):
    file: str
    training: int
    test: int
    season: int

    def values(self, folder: Path) -> pd.DataFrame:
        """The series that are complete over the last rows."""
        table = pd.read_csv(folder / self.file, index_col=0, parse_dates=True)
        return table[-self.training - self.test :].dropna(axis=1)

    def forecasts(self, values: pd.DataFrame, **settings: object) -> np.ndarray:
        """(origins, horizon, series, probability). The last training row is the first origin."""
        until = values.index[self.training - 2].date()
        config = sgdlm.Config(values="levels", train_until=until, horizon=self.season, **settings)
        quantiles = sgdlm.run(values, config=config)["forecast_quantile"]
        return quantiles.sel(series=list(values), probability=PROBABILITIES).values[:-1]

    def scores(self, values: np.ndarray, quantiles: np.ndarray, horizon: int) -> tuple[float, float]:
        """The scaled pinball loss, and the 95% intervals' coverage."""
        past, outcomes = values[: self.training], values[self.training + horizon - 1 :]
        scale = np.abs(past[self.season :] - past[: -self.season]).mean(axis=0)
        excess = outcomes[..., None] - quantiles[: len(outcomes), horizon - 1]
        loss = np.maximum(PROBABILITIES * excess, (PROBABILITIES - 1) * excess).mean(axis=-1) / scale
        return loss.mean(), ((excess[..., 0] >= 0) & (excess[..., -1] <= 0)).mean()


PANELS = {
    "Retail": Panel("aus_retail.csv.gz", 180, 60, 12),
    "Tourism": Panel("aus_tourism.csv.gz", 60, 20, 4),
}


def _peer(python: Path, model: str, panel: Panel, values: np.ndarray) -> tuple[np.ndarray, float, float]:
    with tempfile.TemporaryDirectory() as folder:
        source, out = Path(folder, "values.npy"), Path(folder, "out.npz")
        np.save(source, values)
        script = Path(__file__).with_name("level_peers.py")
        subprocess.run(
            [python, script, model, source, str(panel.training), str(panel.season), out], check=True
        )
        with np.load(out) as result:
            return result["quantiles"], float(result["seconds"]), float(result["fitting"])


def _print(label: str, panel: Panel, values: np.ndarray, quantiles: np.ndarray, seconds: str) -> None:
    (near, near_inside), (far, far_inside) = (panel.scores(values, quantiles, h) for h in (1, panel.season))
    print_row(label, f"{near:.3f}", f"{far:.3f}", f"{near_inside:.1%}", f"{far_inside:.1%}", seconds)


def _own(label: str, panel: Panel, table: pd.DataFrame, **settings: object) -> float:
    start = time.perf_counter()
    quantiles = panel.forecasts(table, threads=1, **settings)
    seconds = time.perf_counter() - start
    _print(label, panel, table.to_numpy(), quantiles, f"{seconds:.0f}")
    return seconds


def main(options: Options) -> None:
    if not options.panels:
        print(f"\nSkipped: give --panels, a folder with {' and '.join(p.file for p in PANELS.values())}.")
        return
    for name, panel in PANELS.items():
        table = panel.values(options.panels)
        panel.forecasts(table.iloc[:, :3], draws=100, threads=1)  # Compiles the kernels.
        print_header(
            name, "Loss, 1 row", f"{panel.season} rows", "95% cover, 1 row", f"{panel.season} rows", "Seconds"
        )
        values, fastest = table.to_numpy(), np.inf
        ours = _own("sgdlm", panel, table, device=options.device)
        _own("sgdlm, 10,000 draws", panel, table, device=options.device, draws=10_000)
        for model in ("AutoETS", "AutoTheta") if options.peer_python else ():
            for logs in (False, True):
                shift = float((values == 0).any())
                given = np.log(values + shift) if logs else values
                quantiles, seconds, fitting = _peer(options.peer_python, model, panel, given)
                quantiles = np.exp(quantiles) - shift if logs else quantiles
                _print(
                    model + " on logs" * logs,
                    panel,
                    values,
                    quantiles,
                    f"{seconds:.0f} ({fitting:.0f} to fit)",
                )
                fastest = min(fastest, seconds) if model == "AutoETS" else fastest
        if options.peer_python:
            print(f"\nAutoETS over ours: {verdict(fastest / ours, 1)}")
