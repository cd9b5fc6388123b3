FROM python:3.11-slim AS build
WORKDIR /source
COPY pyproject.toml README.md ./
COPY shared shared
COPY worker worker
COPY scheduler scheduler
COPY migrations migrations
RUN python -m venv /opt/sipmark && /opt/sipmark/bin/pip install --no-cache-dir .

FROM python:3.11-slim
# A new volume takes its owner from the folder that it is mounted on.
RUN useradd --uid 10001 --user-group --no-create-home --home-dir /var/lib/sipmark sipmark \
    && install -d -o sipmark -g sipmark -m 700 /var/lib/sipmark \
    && install -d -o sipmark -g sipmark /data /data/catalogue /data/copies /data/found
COPY --from=build /opt/sipmark /opt/sipmark
ENV PATH=/opt/sipmark/bin:$PATH SIPMARK_HOME=/var/lib/sipmark PYTHONUNBUFFERED=1
USER 10001:10001
WORKDIR /data
CMD ["sipmark", "--help"]
