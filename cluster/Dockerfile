# One image for the scheduler, the workers and the client. Build it from the repository's root.
FROM python:3.11-slim

# Empty for CPUs; cuda12 or cuda13 for GPUs, whose driver comes from the host.
ARG EXTRA=""
COPY . /src
RUN pip install --no-cache-dir "/src${EXTRA:+[$EXTRA]}" \
    && useradd --uid 1000 sgdlm \
    && install --directory --owner sgdlm /data \
    && install --directory --mode 1777 /var/cache/sgdlm

# Dask refuses plain TCP. Mount ca.pem and member.pem in /etc/sgdlm/tls.
ENV DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True
ENV DASK_DISTRIBUTED__COMM__TLS__CA_FILE=/etc/sgdlm/tls/ca.pem
ENV DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__CERT=/etc/sgdlm/tls/member.pem
ENV DASK_DISTRIBUTED__COMM__TLS__WORKER__CERT=/etc/sgdlm/tls/member.pem
ENV DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT=/etc/sgdlm/tls/member.pem

# Mount a volume here to keep the compiled kernels: CuPy and the driver cache theirs under HOME.
# The build cannot compile them, since they are made for the processor or the card that runs them.
ENV HOME=/var/cache/sgdlm
ENV NUMBA_CACHE_DIR=/var/cache/sgdlm/numba
ENV NVIDIA_DRIVER_CAPABILITIES=compute,utility

USER 1000
WORKDIR /data
CMD ["sgdlm", "doctor"]
