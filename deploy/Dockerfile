# calorbus itself. Build from the project's top folder:  docker build -f deploy/Dockerfile -t calorbus .
FROM python:3.12-slim-bookworm

COPY pyproject.toml README.md LICENSE /source/
COPY calorbus /source/calorbus
RUN pip install --no-cache-dir "/source[all]" \
    && rm -r /source \
    && useradd --uid 1000 --create-home calorbus \
    && install -d -o calorbus /campaign

USER calorbus
WORKDIR /campaign
ENTRYPOINT ["calorbus"]
CMD ["run", "campaign.toml"]
