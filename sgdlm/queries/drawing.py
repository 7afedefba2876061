"""What every query that draws paths needs: the close to draw from, the request, and the hardware."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from sgdlm.config import Config, Device, changed
from sgdlm.engines.drawing import DrawingEngine
from sgdlm.engines.samples.request import RUN, Request
from sgdlm.engines.selection import open_engine
from sgdlm.errors import InputError
from sgdlm.filter.paths import forecast_task, target_times
from sgdlm.inputs.calendar import warn_beyond_table
from sgdlm.inputs.days import Day
from sgdlm.inputs.panel import day_of
from sgdlm.limits import check_draws
from sgdlm.runs.origin import Forecasts
from sgdlm.runs.replay import Snapshot, close_of, snapshot

if TYPE_CHECKING:
    from distributed import Client

PILOT_DRAWS = 10 * RUN  # enough to tell what is wild, and where to clip


class Hardware(NamedTuple):
    """The settings of these names, and a Dask client to use in place of `workers` or `scheduler`."""

    device: Device | None
    threads: int | None = None
    workers: int | None = None
    scheduler: str | None = None
    cluster_timeout: float | None = None
    client: "Client | None" = None

    @property
    def config(self) -> Config:
        return _overridden(Config(), self._replace(client=None)._asdict())

    @contextmanager
    def engine(self) -> Iterator[DrawingEngine]:
        with open_engine(self.config, self.client) as engine, threadpool_limits(1):
            yield engine


def forecast_origin(store: Forecasts, as_of: Day | None, hardware: Hardware, **settings: Any) -> Snapshot:
    """Restore the close to draw from, with the `settings` that are not None in place of the store's."""
    whole, rows = close_of(store, as_of)
    with threadpool_limits(1):
        origin = snapshot(whole, rows, hardware.config.threads)
    state = origin.state
    if not state.history.listed[state.layout.members].any():
        raise InputError(
            f"on {day_of(state.time)} every series is delisted or warming up: nothing to forecast. "
            "Choose an earlier day."
        )
    config = _overridden(origin.config, settings)
    check_draws(config.draws, len(state.series), config.horizon)
    if config.calendar and state.history.spacing.daily:
        warn_beyond_table(config.calendar, np.array([state.time]), config.horizon)
    return origin._replace(config=config, spec=replace(origin.spec, seed=config.seed))


def _overridden(config: Config, settings: dict[str, Any]) -> Config:
    """Apply a query's arguments. One that is None leaves the setting as it is."""
    return changed(config, **{name: value for name, value in settings.items() if value is not None})


def dates_of(origin: Snapshot) -> dict[str, Any]:
    """Make the coordinates of the close, and of each horizon's day."""
    targets = target_times(origin.state, origin.spec, origin.config.horizon)
    return {"time": origin.state.time, "target_time": ("horizon", targets)}


def request_from(origin: Snapshot) -> Request:
    state, config = origin.state, origin.config
    task = forecast_task(state, origin.spec, config.horizon)
    return Request(state.layout.plan, task, range(config.draws))


def check_horizon(origin: Snapshot, longest: int, subject: str = "the forecast paths") -> None:
    if longest < origin.config.horizon:
        raise InputError(
            f"horizon {origin.config.horizon}: from the close of {day_of(origin.state.time)} {subject} "
            "run wild before then, and extreme draws would swamp the figures. "
            f"The longest horizon that holds is {longest}. Ask for that or less."
        )
