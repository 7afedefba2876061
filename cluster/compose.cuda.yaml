# Laid over compose.yaml: one worker for each GPU of the host.
# Every service gets the extra, because Dask-CUDA pins the version of Dask.
x-build: &build
  args:
    EXTRA: ${SGDLM_EXTRA:-cuda12}

services:
  scheduler:
    build: *build

  worker:
    build: *build
    command: >-
      dask cuda worker tls://scheduler:8786 --protocol tls
      --no-dashboard --dashboard-address 127.0.0.1:0
    deploy:
      resources:
        reservations:
          devices:
            - {driver: nvidia, count: all, capabilities: [gpu]}

  run:
    build: *build
    command: sgdlm run prices.csv --store forecasts.zarr --device cuda --scheduler tls://scheduler:8786
