#!/bin/sh
# Bring a store up to date on every visible GPU of this machine. Takes the arguments of `sgdlm run`:
#   cluster/gpu-machine.sh prices.csv --store forecasts.zarr
set -eu

# Unlike nvidia-smi, the CUDA runtime honours CUDA_VISIBLE_DEVICES.
if ! gpus=$(python -c 'import cupy; print(cupy.cuda.runtime.getDeviceCount())'); then
    echo "error: CuPy finds no GPU. For the cause and the way out, run: sgdlm doctor --device cuda" >&2
    exit 1
fi
exec sgdlm run "$@" --device cuda --workers "$gpus"
