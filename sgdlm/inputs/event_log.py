"""The events that a store has been told of, and the names that its series have by them."""

import json
from collections.abc import Iterable, Mapping
from datetime import date
from typing import Any, NamedTuple

import numpy as np

from sgdlm.errors import warn
from sgdlm.inputs.events import Event
from sgdlm.inputs.renames import Renames, in_order, name_after, pairs_of


class EventLog(NamedTuple):
    events: tuple[Event, ...] = ()  # in the order in which they act; some may lie ahead
    renamed: tuple[Event, ...] = ()  # those renames that the store's labels show

    @staticmethod
    def of(attributes: Mapping[str, Any]) -> "EventLog":
        entries = json.loads(attributes.get("events", "[]"))
        events = [Event(date.fromisoformat(e["date"]), e["series"], e["event"], e["value"]) for e in entries]
        shown = [event for event, entry in zip(events, entries, strict=True) if entry.get("relabelled")]
        return EventLog(tuple(events), in_order(shown))

    @property
    def attributes(self) -> dict[str, str]:
        entries = [
            {"date": str(event.day), "series": event.series, "event": event.kind, "value": event.value}
            | ({"relabelled": True} if event in self.renamed else {})
            for event in self.events
        ]
        return {"events": json.dumps(entries)} if entries else {}

    def with_file(self, declared: Iterable[Event], stored_until: np.datetime64) -> "EventLog":
        """Add a file's events. Those of stored days stay, whatever it says now; later ones are its alone."""
        past = {event.key: event for event in self.events if event.time <= stored_until}
        events = {event.key: event for event in declared}
        for key in sorted(past.keys() & events.keys()):
            if events[key] != past[key]:
                warn(
                    f"the store has the {past[key]} with the value {past[key].value}, which is kept. "
                    "To change it, `sgdlm rewind` to before that day."
                )
        return self._replace(events=tuple(event for _, event in sorted((events | past).items())))

    @property
    def renames(self) -> tuple[Event, ...]:
        return in_order(self.events)

    def as_of(self, time: np.datetime64) -> "EventLog":
        """Return the log of a store whose labels are those of that day."""
        return self._replace(renamed=tuple(event for event in self.renames if event.time <= time))

    def renames_since(self, earlier: "EventLog") -> Renames:
        """List the renames that lead from the labels of that log to this one's."""
        undone = pairs_of(event for event in reversed(earlier.renamed) if event not in self.renamed)
        done = pairs_of(event for event in self.renamed if event not in earlier.renamed)
        return [*((new, old) for old, new in undone), *done]

    def label_of(self, event: Event) -> str:
        """Return the present label of an event's series, which it may call by the name of its own day."""
        return name_after(event.series, pairs_of(e for e in self.renamed if e.day >= event.day))

    def of_kind(self, kind: str) -> list[tuple[Event, str]]:
        """List the events of one kind, each with its series' label."""
        return [(event, self.label_of(event)) for event in self.events if event.kind == kind]
