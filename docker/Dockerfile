# docker build -f docker/Dockerfile -t pdeland .
# The base may be any Debian or Ubuntu. Python, DOLFINx and the C compiler are conda-forge's.
ARG BASE_IMAGE=debian:13-slim

FROM ${BASE_IMAGE} AS build
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends \
        python3-venv ca-certificates
# micromamba is not in every base's archive, so the conda project's own library fetches it.
COPY docker/get_micromamba.py /tmp/
RUN python3 -m venv /tmp/bootstrap \
    && /tmp/bootstrap/bin/pip install --no-cache-dir py-rattler \
    && /tmp/bootstrap/bin/python /tmp/get_micromamba.py /tmp/micromamba
COPY environment.yml pyproject.toml README.md LICENSE /src/
COPY pdeland /src/pdeland
RUN /tmp/micromamba/bin/micromamba create --yes --quiet --prefix /opt/conda \
        --file /src/environment.yml \
    && /opt/conda/bin/pip install --no-cache-dir "/src[test]"

FROM ${BASE_IMAGE}
COPY --from=build /opt/conda /opt/conda
RUN useradd --create-home --non-unique --uid 1000 scientist
COPY --chown=scientist:scientist . /home/scientist/pdeland
# Caches go where any user can write, so that `docker run --user` works too.
ENV PATH=/opt/conda/bin:$PATH XDG_CACHE_HOME=/tmp/cache MPLCONFIGDIR=/tmp/cache/matplotlib
USER scientist
WORKDIR /home/scientist/pdeland
CMD ["pdeland", "--help"]
