"""Make a store on two workers that share one card. Arguments: the prices, the store, the settings, a day.

The days until that one go whole to the workers, and the night that follows is split between them.
"""

import sys
import warnings
from datetime import date
from pathlib import Path

from distributed import Client, LocalCluster

import sgdlm
from sgdlm.config import changed
from sgdlm.engines.cluster.connection import start_cluster

_WORKERS = 2


def main(prices: str, store: str, settings: str, eve: str) -> None:
    # One worker left alone would give the right bits, and show nothing.
    warnings.filterwarnings("error", "(lost )?worker ", sgdlm.SgdlmWarning)
    config = changed(sgdlm.Config.from_toml(Path(settings)), device="cuda")
    options = {"n_workers": _WORKERS, "threads_per_worker": 1, "memory_limit": 0}
    with start_cluster(LocalCluster, **options) as cluster, Client(cluster, direct_to_workers=True) as client:
        client.wait_for_workers(_WORKERS, timeout=120)
        sgdlm.run(prices, store, changed(config, until=date.fromisoformat(eve)), client=client)
        sgdlm.run(prices, store, config, client=client)


if __name__ == "__main__":
    main(*sys.argv[1:])
