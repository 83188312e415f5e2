ARG BASE=python:3.11-slim-bookworm

FROM ${BASE} AS build
# The compiler is for the optional C kernel and CSV splitter, and stays in this stage.
RUN apt-get update && apt-get install --yes --no-install-recommends gcc libc6-dev
RUN python -m venv /opt/glm
WORKDIR /src
COPY . .
RUN /opt/glm/bin/pip install --no-cache-dir --constraint constraints.txt ".[postgres,dask]"

FROM ${BASE}
# Group 0 is the one that Docker and OpenShift give to a user whom the image does not know.
RUN useradd --uid 10001 --user-group --no-create-home --home-dir /tmp glm \
    && install --directory --owner glm --group 0 --mode 2770 /data
COPY --from=build /opt/glm /opt/glm
# On this address the service starts only with GLM_API_KEYS or GLM_ALLOW_UNAUTHENTICATED.
ENV PATH=/opt/glm/bin:$PATH GLM_HOST=0.0.0.0 GLM_PORT=8000 GLM_DATA_DIR=/data
USER 10001:10001
WORKDIR /data
VOLUME /data
EXPOSE 8000
HEALTHCHECK --interval=15s --timeout=5s --start-period=20s CMD ["python", "-I", "-c", "import http.client as h, os; p = os.environ['GLM_PORT']; c = h.HTTPConnection('127.0.0.1', int(p) if p.isdigit() else 8000); c.request('GET', '/health'); raise SystemExit(c.getresponse().status != 200)"]
ENTRYPOINT ["glm-service"]
CMD ["serve"]
