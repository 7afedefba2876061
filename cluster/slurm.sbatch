#!/bin/bash
# A TLS cluster that lasts for one job. Takes the arguments of `sgdlm run`:
#   sbatch cluster/slurm.sbatch prices.csv --store forecasts.zarr
#SBATCH --job-name=sgdlm
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=8
#SBATCH --mem=32G
#SBATCH --time=02:00:00
set -euo pipefail

fail() {
    echo "error: $1" >&2
    exit "${2:-2}"
}

stop() {
    if kill "$1" 2>/dev/null; then
        wait "$1" || true
    fi
}

# Seconds for the cluster to start.
patience=300

# Dask passes over a missing settings file in silence.
[[ -r ${DASK_CONFIG:-} ]] || fail "set DASK_CONFIG to the dask.yaml that make-certificates.sh wrote."

device=${SGDLM_DEVICE:-cuda}
case $device in
    cuda)
        worker=(dask cuda worker)
        per_node=0
        # Slurm writes 4, a100:4 or a100:2,v100:2.
        IFS=, read -ra requests <<<"${SLURM_GPUS_PER_NODE:-${SLURM_GPUS_ON_NODE:-0}}"
        for request in "${requests[@]}"; do
            per_node=$((per_node + ${request##*[:=]}))
        done
        ((per_node > 0)) || fail "the job has no GPUs. Pass --gpus-per-node, or set SGDLM_DEVICE=cpu."
        ;;
    cpu)
        worker=(dask worker --nthreads "$SLURM_CPUS_PER_TASK")
        per_node=1
        ;;
    *) fail "SGDLM_DEVICE is $device. Use cuda or cpu." ;;
esac

# Debian gives a host's own name the address 127.0.1.1, where no other node could reach the scheduler.
host=$SLURMD_NODENAME
if ((SLURM_JOB_NUM_NODES > 1)) && [[ $(getent ahostsv4 "$host") == 127.* ]]; then
    seen=$(srun --nodes=1 --ntasks=1 --exclude="$host" getent ahostsv4 "$host") ||
        fail "$host is a loopback address here, and another node cannot look it up. Mend /etc/hosts." 1
    host=${seen%%[[:space:]]*}
fi

# Jobs that share a node need different ports.
port=$((20000 + SLURM_JOB_ID % 10000))
address=tls://$host:$port

dask scheduler --protocol tls --host "$host" --port "$port" \
    --no-dashboard --dashboard-address 127.0.0.1:0 &
scheduler=$!
# One task a node: `dask cuda worker` itself starts a worker for each GPU.
srun --cpus-per-task="$SLURM_CPUS_PER_TASK" "${worker[@]}" "$address" --protocol tls \
    --death-timeout "$patience" --no-dashboard --dashboard-address 127.0.0.1:0 &
workers=$!
# One at a time: a worker that is stopped just as its scheduler closes can hang.
trap 'stop "${waiter:-}"; stop "$workers"; stop "$scheduler"' EXIT

# `sgdlm run` would start with the first worker, and never miss a node that failed to join.
python - "$address" "$((SLURM_JOB_NUM_NODES * per_node))" "$patience" <<'END' &
import sys
import time

from distributed import Client

address, expected, patience = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
deadline = time.monotonic() + patience
try:
    with Client(address, timeout=patience) as client:
        while (joined := len(client.nthreads())) < expected:
            if time.monotonic() > deadline:
                sys.exit(
                    f"error: only {joined} of {expected} workers joined {address} in {patience} s. "
                    "Look above for their errors, and check that every node can reach that address."
                )
            time.sleep(0.5)
except (OSError, RuntimeError) as error:
    sys.exit(f"error: the scheduler at {address} does not answer ({error}). Look above for its errors.")
END
waiter=$!
while kill -0 "$waiter" 2>/dev/null; do
    kill -0 "$scheduler" 2>/dev/null || fail "the scheduler ended before all workers joined. See above." 1
    kill -0 "$workers" 2>/dev/null || fail "srun ended before all workers joined. See above." 1
    sleep 0.2
done
wait "$waiter"

sgdlm run "$@" --device "$device" --scheduler "$address" --cluster-timeout "$patience"
