"""Where a client looks for the service."""

DEFAULT_URL = "http://127.0.0.1:8000"
