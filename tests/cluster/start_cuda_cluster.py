"""Start sgdlm's own CUDA cluster on loopback with only NVML faked, and run a task on each worker.

Without a GPU, each worker logs that it has no CUDA context, and carries on.
"""

import os
from importlib.metadata import version
from types import SimpleNamespace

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


def main():
    from distributed import Client

    from sgdlm.engines.cluster.connection import _cuda_cluster

    os.environ.pop("CUDA_VISIBLE_DEVICES", None)
    with _cuda_cluster(GPUS, GPUS) as cluster, Client(cluster) as client:
        client.wait_for_workers(GPUS, timeout=120)
        workers = list(client.nthreads())
        reports = [client.submit(report, workers=[each], pure=False).result(120) for each in workers]
        addresses = [cluster.scheduler_address, *workers]
    processes, devices, cupy_versions = zip(*reports, strict=True)
    assert all(address.startswith("tls://127.0.0.1:") for address in addresses), addresses
    assert len({os.getpid(), *processes}) == GPUS + 1, processes
    assert sorted(devices) == ["0", "1"], devices
    packages = ", ".join(f"{name} {version(name)}" for name in ("dask-cuda", "cuda-bindings", "distributed"))
    print(f"{type(cluster).__name__} ran a task on {GPUS} workers: cupy {cupy_versions[0]}, {packages}")


if __name__ == "__main__":
    main()
