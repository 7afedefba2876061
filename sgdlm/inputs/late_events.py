"""What events can still do to a store that has passed their days, and warnings of what they cannot."""

import logging
from collections.abc import Sequence

import numpy as np
import xarray as xr

from sgdlm.errors import InputError, warn
from sgdlm.inputs import corrections
from sgdlm.inputs.event_log import EventLog
from sgdlm.inputs.events import Event
from sgdlm.inputs.history import MarketHistory
from sgdlm.inputs.panel import day_of
from sgdlm.inputs.quotes import Quotes
from sgdlm.inputs.status import Status
from sgdlm.wording import listing


def ignored_cells(
    quotes: Quotes, log: EventLog, stored: xr.Dataset, previous: MarketHistory
) -> list[tuple[np.datetime64, str]]:
    """List the input's cells to leave out. One that the store took in before it was declared stays."""
    table, cells = quotes.table, []
    first, last_returns = table["time"].values[0], previous.last_returns
    for event, name in log.of_kind("ignore"):
        if event.time >= first:
            if stored["observed"].reindex(time=[event.time], series=[name]).isnull().all():
                cells.append((event.time, name))
        elif (
            last_returns.get(name, event.time) < event.time <= previous.time
            and name in table["series"].values
        ):
            # Until the series has a return again, what the input has for the stored days is that bad price.
            if quotes.prices is not None:
                cells += [(first, name)] if first <= previous.time else []
            elif np.nan_to_num(table.sel(series=name) - quotes.unchanged).any():
                raise InputError(
                    f"the returns begin after the {event}, whose move the next return must take in. "
                    "Include that day's row."
                )
    return cells


def breaks_to_come(log: EventLog, before: EventLog, stored: xr.Dataset) -> list[tuple[Event, str]]:
    """List the breaks that neither the training data nor a stored row has marked."""

    def acted(event: Event, name: str) -> bool:
        if event.time < stored["time"].values[0]:
            return True
        since = stored["status"].sel(time=slice(event.time, None))
        return name in since["series"].values and bool((since.sel(series=name).values & Status.BREAK).any())

    return [(e, name) for e, name in log.of_kind("break") if not (e in before.events and acted(e, name))]


def warn_of_missed(log: EventLog, before: EventLog, stored: xr.Dataset, previous: MarketHistory) -> None:
    def late(kind: str) -> Sequence[tuple[Event, xr.DataArray]]:
        """Pair each new event with its series' stored returns from its day on."""
        events = [
            (e, name) for e, name in log.of_kind(kind) if e not in before.events and name in previous.series
        ]
        since = [(e, stored["observed"].sel(series=name, time=slice(e.time, None))) for e, name in events]
        return [(event, returns) for event, rows in since if len(returns := rows.dropna("time"))]

    first, missed = stored["time"].values[0], []
    for event, returns in late("split"):
        if event.time < first:
            logging.getLogger("sgdlm").info("the %s is from before the store's first row", event)
        elif not corrections.Split(event, returns.values[0]).reflected:
            missed.append(event)
    missed += [event for event, returns in late("ignore") if returns["time"].values[0] == event.time]
    if missed:
        warn(
            f"the store has already taken in the {previous.spacing.row_name}s of these events: "
            f"{listing(missed)}. Its rows are kept, and it has learnt from them. "
            f"To mend that, `sgdlm rewind` to before {min(missed).day}."
        )


def warn_of_delays(
    log: EventLog,
    before: EventLog,
    breaks: Sequence[tuple[Event, str]],
    previous: MarketHistory,
    new_rows: int,
) -> None:
    """Warn of `breaks` that act after their day, or of events that no new row will save."""
    if new_rows:
        if late := [
            event for event, name in breaks if event.time <= previous.time and name in previous.series
        ]:
            warn(f"declared late, so acting only after {day_of(previous.time)}: {listing(late)}.")
    elif unsaved := [event for event in log.events if event not in before.events]:
        warn(
            f"events are saved with a new {previous.spacing.row_name}, and there is none. "
            f"Give these again then: {listing(unsaved)}."
        )
