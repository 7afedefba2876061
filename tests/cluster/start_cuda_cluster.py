"""Start sgdlm's own CUDA cluster on loopback with only NVML faked, and run a task on each worker.

Without a GPU, each worker logs that it has no CUDA context, and carries on.
"""

import json
import os
from http.client import HTTPConnection
from importlib.metadata import version
from types import SimpleNamespace

import psutil
import pynvml

GPUS = 2

# Outside the guard below, because each worker process imports this file again.
vars(pynvml).update(
    nvmlInit=lambda: None,
    nvmlDeviceGetCount=lambda: GPUS,
    nvmlDeviceGetHandleByIndex=lambda index: index,
    nvmlDeviceGetName=lambda _: "no GPU",
    nvmlDeviceGetUUID=lambda index: f"GPU-{index}",
    nvmlDeviceGetMigMode=lambda _: [0, 0],
    nvmlDeviceGetCpuAffinity=lambda _, words: [2**64 - 1] * words,
    nvmlDeviceGetMemoryInfo=lambda _: SimpleNamespace(total=2**34, used=0),
    nvmlDeviceGetUtilizationRates=lambda _: SimpleNamespace(gpu=0),
    nvmlDeviceGetComputeRunningProcesses=lambda _: [],
    nvmlDeviceGetComputeRunningProcesses_v2=lambda _: [],
)


def report():
    import cupy

    return os.getpid(), os.environ["CUDA_VISIBLE_DEVICES"].split(",")[0], cupy.__version__


def check_ports(cluster, client):
    """Every port is on loopback, and either speaks Dask's TLS or serves no page."""
    family = [psutil.Process(), *psutil.Process().children(recursive=True)]
    found = {s.laddr for process in family for s in process.net_connections() if s.status == "LISTEN"}
    members = [
        cluster.scheduler_address,
        *client.nthreads(),
        *(each.address for each in cluster.workers.values()),
    ]
    assert set(members) <= {f"tls://{ip}:{port}" for ip, port in found}, (members, found)
    for ip, port in found:
        assert ip == "127.0.0.1", found
        if f"tls://{ip}:{port}" not in members:
            connection = HTTPConnection(ip, port, timeout=30)
            connection.request("GET", "/sitemap.json")
            assert json.load(connection.getresponse()) == {"paths": ["/sitemap.json"]}


def main():
    from distributed import Client

    from sgdlm.engines.cluster.connection import _cuda_cluster

    os.environ.pop("CUDA_VISIBLE_DEVICES", None)
    with _cuda_cluster(GPUS, GPUS) as cluster, Client(cluster) as client:
        client.wait_for_workers(GPUS, timeout=120)
        workers = list(client.nthreads())
        reports = [client.submit(report, workers=[each], pure=False).result(120) for each in workers]
        addresses = [cluster.scheduler_address, *workers]
        check_ports(cluster, client)
    processes, devices, cupy_versions = zip(*reports, strict=True)
    assert all(address.startswith("tls://127.0.0.1:") for address in addresses), addresses
    assert len({os.getpid(), *processes}) == GPUS + 1, processes
    assert sorted(devices) == ["0", "1"], devices
    packages = ", ".join(f"{name} {version(name)}" for name in ("dask-cuda", "cuda-bindings", "distributed"))
    print(f"{type(cluster).__name__} ran a task on {GPUS} workers: cupy {cupy_versions[0]}, {packages}")


if __name__ == "__main__":
    main()
