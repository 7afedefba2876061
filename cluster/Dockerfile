# One image for the scheduler, the workers and the client. Build it from the repository's root.
FROM python:3.11-slim

# Empty for CPUs; cuda12 or cuda13 for GPUs, whose driver comes from the host.
ARG EXTRA=""
COPY . /src
RUN pip install --no-cache-dir "/src${EXTRA:+[$EXTRA]}" \
    && useradd --uid 1000 sgdlm \
    && install --directory --owner sgdlm /data

# Dask refuses plain TCP. Mount ca.pem and member.pem in /etc/sgdlm/tls.
ENV DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True
ENV DASK_DISTRIBUTED__COMM__TLS__CA_FILE=/etc/sgdlm/tls/ca.pem
ENV DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__CERT=/etc/sgdlm/tls/member.pem
ENV DASK_DISTRIBUTED__COMM__TLS__WORKER__CERT=/etc/sgdlm/tls/member.pem
ENV DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT=/etc/sgdlm/tls/member.pem

# Compiled kernels are cached where any user can write.
ENV HOME=/tmp
ENV NUMBA_CACHE_DIR=/tmp/numba
ENV NVIDIA_DRIVER_CAPABILITIES=compute,utility

USER 1000
WORKDIR /data
CMD ["sgdlm", "doctor"]
