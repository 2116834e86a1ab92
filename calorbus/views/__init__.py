"""The report, the live page and the Grafana dashboards, from one description of the panels."""
