# From the repository's root:  docker build -f docker/Dockerfile -t gpufk .
# The CUDA libraries come as wheels, so the host needs only its driver. For CUDA 13: --build-arg CUDA=13
FROM python:3.12-slim

ARG CUDA=12

# With no GPU, the compiler keeps the CPU path fast. Debian's own updates choose its version.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends g++ \
    && rm -rf /var/lib/apt/lists/*

WORKDIR /opt/gpufk
COPY pyproject.toml README.md LICENSE ./
COPY gpufk gpufk
COPY kernels kernels
# hadolint ignore=DL3013
RUN python -m pip install --no-cache-dir ".[cuda${CUDA},plot,netcdf,dask]"

# Anyone may write to the cache, so that `docker run --user` works too.
RUN useradd --create-home --uid 1000 gpufk \
    && install -d -m 1777 /var/cache/gpufk \
    && install -d -o gpufk /data
ENV GPUFK_CACHE_DIR=/var/cache/gpufk/cpu \
    CUPY_CACHE_DIR=/var/cache/gpufk/cuda \
    MPLCONFIGDIR=/var/cache/gpufk/matplotlib \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility

USER 1000
WORKDIR /data
ENTRYPOINT ["gpufk"]
CMD ["check"]
