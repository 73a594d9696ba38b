# docker build -f docker/Dockerfile -t pdeland .
# The base may be any Debian or Ubuntu for x86-64 whose python3 is 3.12 or newer.
ARG BASE_IMAGE=debian:13-slim

FROM ${BASE_IMAGE} AS runtime
# DOLFINx compiles each form when it is first used, so the compiler and Python's headers stay.
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends \
        python3 python3-dev gcc libc6-dev \
    && apt-get clean \
    && rm -rf /var/lib/apt/lists/*

FROM runtime AS build
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends \
        python3-venv ca-certificates
COPY pyproject.toml README.md LICENSE /src/
COPY pdeland /src/pdeland
RUN python3 -m venv /opt/venv \
    && /opt/venv/bin/pip install --no-cache-dir "/src[binary,test]"

FROM runtime
COPY --from=build /opt/venv /opt/venv
RUN useradd --create-home --uid 1000 scientist
COPY --chown=scientist:scientist . /home/scientist/pdeland
# Caches go where any user can write, so that `docker run --user` works too.
ENV PATH=/opt/venv/bin:$PATH XDG_CACHE_HOME=/tmp/cache MPLCONFIGDIR=/tmp/cache/matplotlib
USER scientist
WORKDIR /home/scientist/pdeland
CMD ["pdeland", "--help"]
