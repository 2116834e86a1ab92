# Follows docs/remote-viewing.md with the real containers, then sends every panel's query through Grafana.
name: Dashboards

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

jobs:
  verify:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-python@v6
        with:
          python-version: "3.12"
      - run: python -m pip install .

      - name: Start the servers
        working-directory: deploy
        run: |
          printf '%s\n' COMPOSE_PROJECT_NAME=calorbus DOMAIN=localhost TLS=internal >.env
          for name in GRAFANA_ADMIN_PASSWORD INFLUXDB_ADMIN_PASSWORD INFLUXDB_READ_PASSWORD; do
            echo "$name=$(openssl rand -hex 16)" >>.env
          done
          docker compose up --detach --wait

      - name: Send the demo to InfluxDB
        run: |
          calorbus demo --out lab
          docker compose --project-directory deploy cp influxdb:/etc/influxdb2/write-token lab/
          cat >>lab/campaign.toml <<'END'

          [sinks.influx]
          plugin = "influxdb"
          url = "http://127.0.0.1:8086"
          org = "lab"
          bucket = "lab"
          token = { file = "write-token" }
          END
          calorbus demo --out lab

      - name: Make the dashboards
        run: |
          calorbus grafana export lab/campaign.toml --out deploy/provisioning --influxdb-url http://influxdb:8086 --login password
          docker compose --project-directory deploy up --detach --wait --force-recreate grafana
          docker compose --project-directory deploy cp caddy:/data/caddy/pki/authorities/local/root.crt .

      - name: Verify them
        run: |
          export GRAFANA_USER=admin REQUESTS_CA_BUNDLE="$PWD/root.crt"
          export GRAFANA_PASSWORD="$(sed -n 's/^GRAFANA_ADMIN_PASSWORD=//p' deploy/.env)"
          calorbus grafana verify lab/campaign.toml --url https://localhost

      - if: failure()
        run: docker compose --project-directory deploy logs
