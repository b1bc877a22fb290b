# From the root of the checkout: docker build -f docker/Dockerfile -t streamfe .

# Any Debian-based image with python3 (3.11 or later) and its venv module.
ARG BASE=python:3.15-slim

FROM ${BASE} AS build
# For a build with no package index, point these at a folder of wheels.
ARG PIP_FIND_LINKS=""
ARG PIP_NO_INDEX=0
ENV PATH=/opt/streamfe/bin:$PATH PIP_NO_CACHE_DIR=1
WORKDIR /source

# The dependencies first, so that a change to the source reuses their layer.
COPY pyproject.toml docker/requirements.py ./
RUN python3 -m venv /opt/streamfe \
    && python3 requirements.py > requirements.txt \
    && pip install -r requirements.txt

COPY . .
RUN pip install --no-deps . \
    && install -m 755 docker/portable-cpu docker/healthcheck /opt/streamfe/bin/ \
    && portable-cpu python3 -P -c "from streamfe.warmup import compile_all; compile_all()" \
    && chmod -R a+rX /opt/streamfe

FROM ${BASE}
RUN apt-get update \
    && apt-get install --yes --no-install-recommends libportaudio2 \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --no-create-home --shell /usr/sbin/nologin streamfe \
    && install -d -o streamfe /var/lib/streamfe
COPY --from=build /opt/streamfe /opt/streamfe

# Unasked, it writes only /tmp: by several workers, and on a processor that needs other kernels.
ENV PATH=/opt/streamfe/bin:$PATH \
    PYTHONDONTWRITEBYTECODE=1 \
    XDG_CACHE_HOME=/tmp \
    OPENBLAS_NUM_THREADS=1 \
    STREAMFE_HOST=0.0.0.0
USER 10001
EXPOSE 8000
HEALTHCHECK --interval=10s --timeout=5s --start-period=180s CMD ["healthcheck"]
# The server is process 1 and handles SIGTERM itself: it drains, then exits.
ENTRYPOINT ["portable-cpu", "streamfe"]
CMD ["serve"]
