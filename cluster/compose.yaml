# A TLS cluster of CPU workers on one host. No port is published.
name: sgdlm

x-member: &member
  build:
    context: ..
    dockerfile: cluster/Dockerfile
  # Only their owner can read the certificates.
  user: ${SGDLM_USER:?set it to the uid:gid that owns the certificates and the data}
  init: true
  volumes:
    - &certificates ${SGDLM_TLS:?set it to the absolute path of the certificates}:/etc/sgdlm/tls:ro
    - &kernels kernels:/var/cache/sgdlm

services:
  scheduler:
    <<: *member
    command: >-
      dask scheduler --protocol tls --host scheduler --port 8786
      --no-dashboard --dashboard-address 127.0.0.1:0
    restart: unless-stopped

  worker:
    <<: *member
    command: >-
      dask worker tls://scheduler:8786 --protocol tls --nthreads 2
      --no-dashboard --dashboard-address 127.0.0.1:0
    restart: unless-stopped
    depends_on: [scheduler]

  run:
    <<: *member
    command: sgdlm run prices.csv --store forecasts.zarr --device cpu --scheduler tls://scheduler:8786
    profiles: [run]
    depends_on: [worker]
    volumes:
      - *certificates
      - *kernels
      - ${SGDLM_DATA:?set it to the absolute path of the folder with prices.csv}:/data

volumes:
  kernels:
