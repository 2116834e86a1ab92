"""Grafana dashboards, made from a campaign and the panels that its plugins declare."""
