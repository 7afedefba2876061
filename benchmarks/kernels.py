"""A default day's time on a card, by kernel."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any
from unittest.mock import patch

from benchmarks.common import Day, Options, median_seconds, print_header, print_row
from benchmarks.gpu_sizes import default_day, returns_of, sizes_of
from sgdlm.engines.cuda.launcher import Launcher
from sgdlm.engines.drawing import DrawingEngine
from sgdlm.engines.local import local_engine

_DAYS = 5


@contextmanager
def timed_launches() -> Iterator[dict[str, list[float]]]:
    """On leaving, the milliseconds of each launch by kernel: between CUDA events on the kernel's stream."""
    cuda, launch, events, times = import_module("cupy").cuda, Launcher.__call__, [], defaultdict(list)

    def timed(launcher: Launcher, name: str, *arguments: Any, **options: Any) -> None:
        stream, start, end = cuda.get_current_stream(), cuda.Event(), cuda.Event()
        start.record(stream)
        launch(launcher, name, *arguments, **options)
        end.record(stream)
        events.append((name, start, end))

    with patch.object(Launcher, "__call__", timed):
        yield times
    for name, start, end in events:
        end.synchronize()
        times[name].append(cuda.get_elapsed_time(start, end))


def _table(day: Day, engine: DrawingEngine) -> None:
    """One day at a time, so that no kernel shares the card with another day's."""
    whole = median_seconds(lambda: day.run(engine), _DAYS)  # This compiles them too.
    with timed_launches() as times:
        for _ in range(_DAYS):
            day.run(engine)
    total = sum(map(sum, times.values()))
    print_header(f"Kernel, horizon {day.config.horizon}", "Launches a day", "A day", "Share")
    for name, each in sorted(times.items(), key=lambda item: -sum(item[1])):
        print_row(
            f"`{name}`", f"{len(each) / _DAYS:g}", f"{sum(each) / _DAYS:.3f} ms", f"{sum(each) / total:.0%}"
        )
    print_row("All kernels", f"{sum(map(len, times.values())) / _DAYS:g}", f"{total / _DAYS:.3f} ms", "")
    print_row("The day, with the host's work and no overlap", "", f"{1e3 * whole:.3f} ms", "")


def main(options: Options) -> None:
    sizes, engine = sizes_of(options), local_engine("cuda", None)
    day = default_day(returns_of(options), sizes)
    print(f"\nCard: {engine.description}. Where it is idle, a kernel's time includes that of its launch.")
    for horizon in (1, sizes.horizon):
        _table(day.changed(horizon=horizon), engine)
