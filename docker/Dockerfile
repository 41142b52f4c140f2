# An image that runs the demos, or your own programs: see docs/install.md.
#
#   docker build -f docker/Dockerfile -t rons_fem .
#   docker run --rm --init --user "$(id -u):$(id -g)" -v "$PWD:/work" rons_fem
#
# A BASE whose python3 has DOLFINx 0.11 keeps it. Any other must be like Debian, and gets the wheels.
ARG BASE=debian:trixie-slim
FROM ${BASE}
USER root

# This environment is made only if the base has no DOLFINx.
ENV PATH=/opt/venv/bin:$PATH
RUN if python3 -c 'import importlib.util as u; assert u.find_spec("dolfinx")' 2>/dev/null; then exit; fi; \
    if [ "$(uname -m)" != x86_64 ]; then \
        echo "There are no DOLFINx wheels for $(uname -m): choose a base that has DOLFINx 0.11," \
            "as in --build-arg BASE=dolfinx/dolfinx:v0.11.0" >&2; \
        exit 1; \
    fi; \
    apt-get update && \
    DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends \
        gcc libc6-dev python3-dev python3-venv && \
    rm -rf /var/lib/apt/lists/* /var/cache/apt/archives/*.deb && \
    python3 -m venv /opt/venv && \
    touch /opt/venv/wheels

# For a build from a folder of wheels.
ARG PIP_NO_INDEX=0
ARG PIP_FIND_LINKS
COPY CITATION.cff LICENSE README.md constraints.txt pyproject.toml /tmp/source/
COPY rons_fem /tmp/source/rons_fem
# The base's own DOLFINx keeps its NumPy. The import stops the build if that DOLFINx is too old.
RUN cd /tmp/source && \
    if [ -f /opt/venv/wheels ]; then extras=real,demos; else \
        extras=demos && python3 -c 'import numpy; print(f"numpy=={numpy.__version__}")' >constraints.txt; \
    fi && \
    chmod -R a+rX . && \
    PIP_BREAK_SYSTEM_PACKAGES=1 PIP_ROOT_USER_ACTION=ignore \
        python3 -m pip install --no-cache-dir --prefer-binary --constraint constraints.txt ".[$extras]" && \
    cd / && rm -rf /tmp/source && \
    python3 -c 'import rons_fem'

COPY demos /demos
COPY docker/entrypoint.sh /entrypoint.sh
# Any uid may be given with --user, so all may write to the home, which holds the compiled forms.
# A base with Debian's own DOLFINx has python3, but no python.
RUN chmod -R a+rX /demos /entrypoint.sh && \
    install -d -m 1777 /home/rons /work && \
    if ! command -v python >/dev/null; then \
        printf '#!/bin/sh\nexec python3 "$@"\n' >/usr/local/bin/python && chmod a+rx /usr/local/bin/python; \
    fi && \
    { getent passwd 1000 >/dev/null || useradd --uid 1000 --home-dir /home/rons --no-create-home rons; }

# One thread a rank. Open MPI 4 and 5 refuse more ranks than cores.
ENV HOME=/home/rons OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 \
    OMPI_MCA_rmaps_base_oversubscribe=1 PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe
USER 1000:1000
WORKDIR /work
ENTRYPOINT ["sh", "/entrypoint.sh"]
CMD []
