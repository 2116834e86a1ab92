#!/bin/bash
# Runs once, at InfluxDB's first start: Grafana may only read the bucket, and calorbus may only write to it.
set -euo pipefail
org=(--org "$DOCKER_INFLUXDB_INIT_ORG")
bucket=$DOCKER_INFLUXDB_INIT_BUCKET_ID

influx v1 dbrp create "${org[@]}" --bucket-id "$bucket" --db "$DOCKER_INFLUXDB_INIT_BUCKET" --rp autogen --default
influx v1 auth create "${org[@]}" --read-bucket "$bucket" --username grafana --password "$INFLUXDB_READ_PASSWORD"

umask 077
influx auth create "${org[@]}" --write-bucket "$bucket" --description calorbus --json |
  sed -n 's/.*"token": *"\([^"]*\)".*/\1/p' >/etc/influxdb2/write-token
test -s /etc/influxdb2/write-token
