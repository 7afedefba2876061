"""The engine that the settings ask for."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from sgdlm.config import Config
from sgdlm.engines.drawing import DrawingEngine
from sgdlm.engines.local import local_engine

if TYPE_CHECKING:
    from distributed import Client


@contextmanager
def open_engine(config: Config, client: "Client | None" = None) -> Iterator[DrawingEngine]:
    if client is None and not config.workers and not config.scheduler:
        yield local_engine(config.device, config.threads)
        return
    # Dask takes a second to import, which a nightly run on one machine need not spend.
    from sgdlm.engines.cluster.connection import connect
    from sgdlm.engines.cluster.engine import ClusterEngine

    with connect(config, client) as connected:
        yield ClusterEngine(connected, config.device, config.cluster_timeout)
