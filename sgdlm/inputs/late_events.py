"""What events can still do to a store that has passed their days, and warnings of what they cannot."""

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
    """List the input's cells to leave out. A price that the store took in needs one before it."""
    table, cells = quotes.table, []
    first, last_returns = table["time"].values[0], previous.last_returns
    for event, name in log.of_kind("ignore"):
        if event.time >= first:
            earlier = table.reindex(series=[name])[table["time"].values < event.time]
            can_undo = quotes.prices is None or earlier.notnull().any()
            if can_undo or stored["observed"].reindex(time=[event.time], series=[name]).isnull().all():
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


def warn_of_missed(log: EventLog, before: EventLog, observed: xr.DataArray, row_name: str) -> None:
    """Warn of new events of stored days that tonight's input did not mend. `observed` is as it now stands."""

    def late(kind: str) -> Sequence[tuple[Event, xr.DataArray]]:
        """Pair each new event with its series' returns from its day on."""
        names = observed["series"].values
        events = [(e, name) for e, name in log.of_kind(kind) if e not in before.events and name in names]
        since = [(e, observed.sel(series=name, time=slice(e.time, None))) for e, name in events]
        return [(event, returns) for event, rows in since if len(returns := rows.dropna("time"))]

    missed = [e for e, returns in late("split") if not corrections.Split(e, returns.values[0]).reflected]
    missed += [event for event, returns in late("ignore") if returns["time"].values[0] == event.time]
    if missed:
        warn(
            f"the store has learnt from the {row_name}s of these events, and the input begins too late to "
            f"mend them: {listing(missed)}. Give one that begins before {min(missed).day}."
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
