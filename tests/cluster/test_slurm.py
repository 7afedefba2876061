"""The Slurm job with a real scheduler and real workers on loopback. Slurm's own programs are stand-ins."""

import os
import signal
import socket
import subprocess
import sys
from contextlib import suppress

import pytest

from tests.cluster.deployments import BIN, CLUSTER

STAND_INS = {
    # As on Debian, only the other nodes know the first node's real address.
    "getent": '#!/bin/sh\necho "${SEEN_AS:-127.0.1.1}  STREAM $2"\n',
    "srun": """#!/bin/bash
if [[ $* == *--exclude=first* ]]; then
    [[ -z $UNKNOWN_ELSEWHERE ]] && SEEN_AS=127.0.0.1 exec "${@:4}"
    exit 2
fi
[[ $DELAYS ]] || exit 1
trap 'kill $(jobs -p); wait; exit' TERM
for delay in $DELAYS; do
    (sleep "$delay"; exec dask worker "$(grep -o 'tls://[^ ]*' <<<"$*")" --protocol tls --host 127.0.0.1 \\
        --nthreads 1 --no-nanny --no-dashboard --dashboard-address 127.0.0.1:0) &
done
wait
""",
    "sgdlm": f"""#!{sys.executable}
import sys, distributed
with distributed.Client(sys.argv[sys.argv.index("--scheduler") + 1]) as client:
    print("ran with", len(client.nthreads()))
sys.exit(7)
""",
}


def listener():
    """A socket on a port that the job can be made to choose."""
    for port in range(20000 + os.getpid() % 9000, 30000):
        with suppress(OSError):
            return socket.create_server(("127.0.0.1", port))
    pytest.fail("no port is free")


@pytest.fixture
def submit(tmp_path):
    for name, text in STAND_INS.items():
        (tmp_path / name).write_text(text)
        (tmp_path / name).chmod(0o755)
    subprocess.run([CLUSTER / "make-certificates.sh", tmp_path / "tls"], check=True, capture_output=True)

    def submit(patience=100, port=None, **variables):
        if port is None:
            with listener() as free:
                port = free.getsockname()[1]
        script = tmp_path / "job"
        script.write_text(
            (CLUSTER / "slurm.sbatch").read_text().replace("patience=300", f"patience={patience}")
        )
        job = subprocess.Popen(
            ["bash", script, "prices.csv"],
            env={
                "PATH": f"{tmp_path}:{BIN}:{os.environ['PATH']}",
                "DASK_CONFIG": tmp_path / "tls/dask.yaml",
                "SLURM_JOB_ID": str(port - 20000),
                "SLURM_JOB_NUM_NODES": "2",
                "SLURM_CPUS_PER_TASK": "1",
                "SLURMD_NODENAME": "first",
            }
            | variables,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )
        try:
            # The pipes close only when the job has stopped everything that it started.
            output, log = job.communicate(timeout=120)
        except subprocess.TimeoutExpired:
            os.killpg(job.pid, signal.SIGKILL)
            pytest.fail(f"the job hangs: {job.communicate()[1]}")
        errors = [line for line in log.splitlines() if line.startswith("error: ")]
        return job.returncode, output.strip(), " ".join(errors)

    return submit


@pytest.mark.slow
@pytest.mark.parametrize(
    ("variables", "workers"),
    [
        ({"SGDLM_DEVICE": "cpu", "DELAYS": "0 8"}, 2),
        ({"SLURM_GPUS_PER_NODE": "a100:2", "SLURM_GPUS_ON_NODE": "8", "DELAYS": "0 0 0 10"}, 4),
    ],
    ids=["cpu", "cuda"],
)
def test_the_run_waits_for_the_last_worker(submit, variables, workers):
    assert submit(**variables) == (7, f"ran with {workers}", "")


@pytest.mark.slow
@pytest.mark.parametrize("gpus", [{"SLURM_GPUS_ON_NODE": "3"}, {"SLURM_GPUS_PER_NODE": "a100:1,v100:2"}])
def test_missing_workers_are_counted_after_the_timeout(submit, gpus):
    status, output, error = submit(patience=12, DELAYS="0", **gpus)
    assert (status, output) == (1, "")
    assert "only 1 of 6 workers joined tls://127.0.0.1:" in error


@pytest.mark.slow
def test_the_job_ends_if_the_scheduler_cannot_start(submit):
    with listener() as taken:
        status, output, error = submit(port=taken.getsockname()[1], SGDLM_DEVICE="cpu", DELAYS="0")
    assert (status, output) == (1, "")
    assert "the scheduler ended" in error


@pytest.mark.parametrize(
    ("variables", "expected_status", "cause"),
    [
        ({"SGDLM_DEVICE": "cpu"}, 1, "srun ended"),
        ({"SGDLM_DEVICE": "cpu", "UNKNOWN_ELSEWHERE": "1"}, 1, "first is a loopback address"),
        ({}, 2, "the job has no GPUs"),
    ],
)
def test_the_job_ends_at_once_if_no_worker_can_come(submit, variables, expected_status, cause):
    status, output, error = submit(**variables)
    assert (status, output) == (expected_status, "")
    assert cause in error
