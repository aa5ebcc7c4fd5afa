FROM python:3.11-slim-bookworm AS build

# Debian keeps only its latest build of a package, so a pinned compiler would soon be gone.
# hadolint ignore=DL3008
RUN apt-get update && apt-get install -y --no-install-recommends g++ && rm -rf /var/lib/apt/lists/*

ARG REQUIREMENTS=requirements.txt
WORKDIR /src
COPY docker/requirements.txt docker/requirements-cuda12.txt docker/requirements-cuda13.txt docker/
RUN python -m venv /opt/trio && /opt/trio/bin/pip install --no-cache-dir --no-deps -r "docker/${REQUIREMENTS}"

COPY pyproject.toml setup.py MANIFEST.in README.md LICENSE ./
COPY kernels kernels
COPY trio_gpu trio_gpu
COPY service service
# An install survives a failed compile; an image must not.
RUN /opt/trio/bin/pip install --no-cache-dir --no-deps --no-build-isolation . \
    && /opt/trio/bin/pip check \
    && /opt/trio/bin/trio doctor > doctor.txt \
    && grep -q "native *ready" doctor.txt

FROM python:3.11-slim-bookworm

COPY --from=build /opt/trio /opt/trio
# A new volume takes this folder's owner.
RUN install -d -o 10001 -g 10001 -m 700 /data
# The root is read-only, so every cache goes to the tmpfs.
ENV PATH=/opt/trio/bin:$PATH \
    HOME=/tmp \
    CUPY_CACHE_DIR=/tmp/cupy \
    MPLCONFIGDIR=/tmp/matplotlib \
    PYTHONDONTWRITEBYTECODE=1 \
    PYTHONUNBUFFERED=1 \
    TRIO_DATA_DIR=/data \
    TRIO_HOST=0.0.0.0 \
    TRIO_PORT=8000
USER 10001:10001
EXPOSE 8000
HEALTHCHECK --interval=15s --timeout=5s --start-period=60s \
    CMD ["python", "-c", "import http.client as h, os; c = h.HTTPConnection('127.0.0.1', int(os.environ['TRIO_PORT']), timeout=4); c.request('GET', '/readyz'); raise SystemExit(c.getresponse().status != 200)"]
CMD ["trio-serve"]
