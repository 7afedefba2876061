"""Long tasks, shared over threads or over a Dask cluster."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

from sgdlm.arguments import Client
from sgdlm.engines.threads import usable_cores


def run_tasks(
    work: Callable[..., Any],
    items: Sequence[Any],
    threads: int | None,
    client: Client | None,
    **shared: Any,
) -> list[Any]:
    """`work(item, **shared)` for each item. With a client, `shared` may hold its futures."""
    if client is not None:
        return client.gather(client.map(work, list(items), pure=False, **shared))
    work, threads = partial(work, **shared), threads or usable_cores()
    if threads == 1 or len(items) == 1:
        return [work(item) for item in items]
    # Not the engines' shared pool: these tasks are long, and resampling inside them may need that pool.
    pool = ThreadPoolExecutor(threads)
    try:
        return list(pool.map(work, items))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
