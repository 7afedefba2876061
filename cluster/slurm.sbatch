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
    exit 2
}

# Dask passes over a missing settings file in silence.
[[ -r ${DASK_CONFIG:-} ]] || fail "set DASK_CONFIG to the dask.yaml that make-certificates.sh wrote."

device=${SGDLM_DEVICE:-cuda}
case $device in
    cuda) worker=(dask cuda worker) ;;
    cpu) worker=(dask worker --nthreads "$SLURM_CPUS_PER_TASK") ;;
    *) fail "SGDLM_DEVICE is $device. Use cuda or cpu." ;;
esac

# Jobs that share a node need different ports.
port=$((20000 + SLURM_JOB_ID % 10000))
address=tls://$SLURMD_NODENAME:$port

dask scheduler --protocol tls --host "$SLURMD_NODENAME" --port "$port" \
    --no-dashboard --dashboard-address 127.0.0.1:0 &
scheduler=$!
# One task a node: `dask cuda worker` itself starts a worker for each GPU.
srun --cpus-per-task="$SLURM_CPUS_PER_TASK" "${worker[@]}" "$address" --protocol tls --death-timeout 300 \
    --no-dashboard --dashboard-address 127.0.0.1:0 &
workers=$!
trap 'kill "$workers" "$scheduler" 2>/dev/null || true; wait' EXIT

sgdlm run "$@" --device "$device" --scheduler "$address" --cluster-timeout 300
