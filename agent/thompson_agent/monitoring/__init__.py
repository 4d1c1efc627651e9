"""The Prometheus collector, the HTTP endpoints and the status page."""
