# Build from the top of the repository:  docker build -f docker/Dockerfile -t fem-convect .
# The image is for the host's own processor. To pin the system too, give BASE with a digest.
ARG BASE=debian:13.1-slim
FROM ${BASE}

# The system's Python serves only to install environment.yml, which brings the compiler and MPI.
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates libosmesa6 python3-venv \
    && rm -rf /var/lib/apt/lists/*

# Only what the install reads, so that a change of the source does not repeat it.
WORKDIR /opt/fem-convect
COPY run environment.yml pyproject.toml README.md LICENSE ./
COPY install install
COPY fem_convect/version.py fem_convect/
RUN XDG_CACHE_HOME=/opt/downloads ./run true && rm -rf /opt/downloads

COPY fem_convect fem_convect
COPY forms forms
COPY cases cases
COPY notebooks /opt/notebooks
COPY examples /opt/examples
COPY docker/precompile.py /opt/

ENV PATH=/opt/fem-convect/.venv/bin:$PATH CONDA_PREFIX=/opt/fem-convect/.venv HOME=/home/convect \
    XDG_CACHE_HOME=/opt/cache NUMBA_CACHE_DIR=/opt/cache/numba UCX_TLS=self,sm,tcp
# Any user ID may write to these, so that `--user` can match the owner of a mounted folder.
# Notebooks in /work look for ../examples.
RUN useradd --uid 1000 convect \
    && ln -s /opt/examples /examples \
    && mkdir -p /opt/cache /home/convect /work/results \
    && python -m compileall -q fem_convect forms \
    && python /opt/precompile.py \
    && chmod -R a+rwX /opt/cache /home/convect /work

USER convect
WORKDIR /work
EXPOSE 8888
CMD ["mpirun", "-n", "8", "python", "-m", "fem_convect", "case4"]
