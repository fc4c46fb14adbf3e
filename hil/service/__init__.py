"""The bench as a shared service. Only `routes` and `server` need the `service` extra."""

DEFAULT_HOST, DEFAULT_PORT = "127.0.0.1", 8471
DEFAULT_MAX_QUEUE, DEFAULT_MAX_HOURS, DEFAULT_MAX_GB = 32, 12.0, 100.0
