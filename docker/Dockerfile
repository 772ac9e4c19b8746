# From the checkout's root:
#   docker build -f docker/Dockerfile --target cpu  -t scorestab:cpu  .
#   docker build -f docker/Dockerfile --target cuda -t scorestab:cuda .
FROM python:3.11-slim-bookworm AS base
ENV PIP_NO_CACHE_DIR=1 PIP_CONSTRAINT=/opt/constraints.txt XDG_CACHE_HOME=/cache
# Without a C compiler, corrections run in PyTorch, which is slower. Debian keeps no old versions to pin.
# hadolint ignore=DL3008
RUN apt-get update && apt-get install --yes --no-install-recommends gcc libc6-dev \
    && rm -rf /var/lib/apt/lists/*
RUN useradd --create-home --uid 1000 scorestab \
    && install --directory --owner scorestab /work /work/runs /cache
COPY constraints.txt /opt/constraints.txt

# The dependency layers come before the source, so that editing the source does not rebuild them.
FROM base AS dependency-list
COPY pyproject.toml /opt/pyproject.toml
RUN python -c "import tomllib; print(*tomllib.load(open('/opt/pyproject.toml', 'rb'))['project']['dependencies'], sep='\n')" > /opt/requirements.txt

FROM base AS wheels
COPY . /source
RUN pip wheel --no-deps --wheel-dir /wheels /source /source/plugins/*

FROM base AS cuda
COPY --from=dependency-list /opt/requirements.txt /opt/requirements.txt
# torch brings its CUDA libraries, and the host needs a driver for them. PyPI's build is for CUDA 13;
# for an older driver, pass --build-arg TORCH_INDEX=https://download.pytorch.org/whl/cu126.
ARG TORCH_INDEX=https://pypi.org/simple
RUN PIP_CONSTRAINT=/dev/null pip install --index-url "$TORCH_INDEX" torch==2.13.0 \
    && pip install --requirement /opt/requirements.txt
COPY --from=wheels /wheels /wheels
RUN pip install --no-deps /wheels/*.whl && scorestab init /work && chown -R scorestab /work /cache
ENV NVIDIA_VISIBLE_DEVICES=all NVIDIA_DRIVER_CAPABILITIES=compute,utility
USER 1000
WORKDIR /work
VOLUME ["/work/runs", "/cache"]
ENTRYPOINT ["scorestab"]
CMD ["fit", "--config", "conf/nls.yaml", "--config", "conf/multi_gpu.yaml"]

FROM base AS cpu
COPY --from=dependency-list /opt/requirements.txt /opt/requirements.txt
ARG TORCH_INDEX=https://download.pytorch.org/whl/cpu
RUN pip install --no-deps --index-url "$TORCH_INDEX" torch==2.13.0 \
    && pip install --requirement /opt/requirements.txt
COPY --from=wheels /wheels /wheels
RUN pip install --no-deps /wheels/*.whl && scorestab init /work && chown -R scorestab /work /cache
USER 1000
WORKDIR /work
VOLUME ["/work/runs", "/cache"]
ENTRYPOINT ["scorestab"]
CMD ["fit", "--config", "conf/nls.yaml"]
