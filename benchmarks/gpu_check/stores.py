"""The stores that steps compare: the same days and settings, drawn on different hardware."""

import threading
import warnings
from argparse import Namespace
from concurrent.futures import Future, ThreadPoolExecutor, wait
from pathlib import Path

import xarray as xr

from benchmarks.common import TRAINING_DAYS
from benchmarks.gpu_check.commands import Commands, Failed
from benchmarks.gpu_sizes import sizes_of
from sgdlm import SgdlmWarning, read_returns
from sgdlm.evaluation.study.simulated_market import simulate_market

_HARDWARE = {
    "cpu": ("--device", "cpu"),
    "cuda": ("--device", "cuda"),
    "dask-cuda": ("--device", "cuda", "--workers", 1),
}
# Long enough for a holding period, and short enough for the CPU.
_LONGEST_HORIZON = 5


class Stores:
    """Each is made once, when a step first asks for it. Threads may share this."""

    def __init__(self, commands: Commands, options: Namespace) -> None:
        self._commands, self._sizes = commands, sizes_of(options)
        self._given, self._days = options.prices, options.days or self._sizes.days
        self._prices = self._given or commands.folder / "prices.csv"
        self._settings = commands.folder / "settings.toml"
        self._lock, self._pool = threading.Lock(), ThreadPoolExecutor(len(_HARDWARE) + 1)
        self._stores: dict[str, Future[Path]] = {}
        self._eve = ""  # the last day but one
        self.draws = self._sizes.draws

    def made(self, *names: str) -> list[xr.Dataset]:
        with self._lock:
            self._eve = self._eve or self._write_input()
            for name in set(names) - self._stores.keys():
                self._stores[name] = self._pool.submit(self._make, name)
        wait(stores := [self._stores[name] for name in names])
        return [xr.open_zarr(store.result(), chunks=None).load() for store in stores]

    def _write_input(self) -> str:
        """Write the settings, and the prices if none were given. Return the last day but one."""
        sizes, rows = self._sizes, TRAINING_DAYS + self._days
        if not self._given:
            simulate_market(sizes.series, rows + 1).to_pandas().to_csv(self._prices, index_label="date")
        with warnings.catch_warnings(action="ignore", category=SgdlmWarning):
            days = read_returns(self._prices)["time"].values[:rows].astype("datetime64[D]")
        if len(days) < rows:
            raise Failed(f"{self._prices} has {len(days):,} days of returns. Give at least {rows:,}.")
        settings = {
            "train_until": days[TRAINING_DAYS - 1],
            "until": days[-1],
            "parents": sizes.parents,
            "horizon": min(sizes.horizon, _LONGEST_HORIZON),
            "draws": sizes.draws,
            "importance_draws": sizes.draws,
        }
        self._settings.write_text("".join(f"{name} = {value}\n" for name, value in settings.items()))
        return str(days[-2])

    def _make(self, name: str) -> Path:
        store = self._commands.folder / f"{name}.zarr"
        if name in _HARDWARE:
            command = (
                "sgdlm",
                "run",
                self._prices,
                "--store",
                store,
                "--config",
                self._settings,
                *_HARDWARE[name],
            )
        else:
            command = "benchmarks.gpu_check.shared_card", self._prices, store, self._settings, self._eve
        self._commands.python(f"run-{name}", "-m", *command)
        return store
