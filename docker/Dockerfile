# From the repository's root:  docker build -f docker/Dockerfile -t pecos-stream .

FROM python:3.13-slim AS build
COPY pyproject.toml README.md LICENSE /opt/pecos/source/
COPY pecos_stream /opt/pecos/source/pecos_stream
COPY gadgets /opt/pecos/source/gadgets
RUN python -m venv /opt/pecos/venv
RUN /opt/pecos/venv/bin/pip install --quiet --disable-pip-version-check /opt/pecos/source

FROM python:3.13-slim AS server
COPY --from=build /opt/pecos/venv /opt/pecos/venv
COPY docker/start.py /opt/pecos/start.py
ENV PATH=/opt/pecos/venv/bin:$PATH NUMBA_CACHE_DIR=/var/lib/pecos/kernels PYTHONUNBUFFERED=1
RUN useradd --uid 10001 --home-dir /var/lib/pecos --no-create-home --shell /usr/sbin/nologin pecos
RUN mkdir -p /var/lib/pecos/kernels /var/lib/pecos/spool && chmod 700 /var/lib/pecos/spool
RUN chown -R pecos:pecos /var/lib/pecos
USER 10001
WORKDIR /var/lib/pecos
# How many kinds of processor to compile the kernels for, from the best that this machine can run downwards.
ARG KINDS=2
RUN python /opt/pecos/start.py --warm $KINDS
VOLUME /var/lib/pecos/spool
EXPOSE 9002
HEALTHCHECK --interval=30s --timeout=20s --start-period=180s \
    CMD ["python", "-c", "from pecos_stream.serve import query; query('127.0.0.1:9002', 'pecos::version')"]
# The health check comes from 127.0.0.1. Arguments of `docker run` replace CMD, which admits Docker's own networks.
ENTRYPOINT ["python", "/opt/pecos/start.py", "serve", "--host", "0.0.0.0", "--port", "9002", \
    "--spool", "/var/lib/pecos/spool", "--allow", "127.0.0.1"]
CMD ["--allow", "172.16.0.0/12"]

# The scanner reads the descriptor from a label, and connects over a private network of its own choice.
FROM server AS openrecon
ARG DESCRIPTOR
RUN test -n "$DESCRIPTOR"
LABEL "com.siemens-healthineers.magneticresonance.openrecon.metadata:1.1.0"="$DESCRIPTOR"
# OpenRecon wants root, and its packaging checks that by running `sh` in the image, so there is no entry point.
USER 0
ENTRYPOINT []
CMD ["python", "/opt/pecos/start.py", "serve", "--host", "0.0.0.0", "--port", "9002", "--chain", "openrecon", \
    "--spool", "/var/lib/pecos/spool", "--allow", "127.0.0.1", \
    "--allow", "10.0.0.0/8", "--allow", "172.16.0.0/12", "--allow", "192.168.0.0/16"]

FROM server
