"""What the API accepts at most, and how long it waits. The docs state the same figures."""

MAX_BODY_BYTES = 256 * 1024
BATCH_PATH = "/v1/batch"
MAX_BATCH_BYTES, MAX_BATCH_ENTRIES = 16 * 1024 * 1024, 10_000
MAX_NESTING = 16
MAX_WAITING_WRITES = 256
MAX_CONNECTIONS = 1024
MAX_TIME_LIMIT = 600.0
"""Seconds that one re-optimization may solve for."""

SILENCE_SECONDS = 60.0
"""How long a client may take over a request's head, and again over its body."""
CONFIRM_SECONDS = 10.0
"""How long a change to one chain waits for the switches before it answers 202."""
MOVE_SECONDS = 120.0
"""The same for commands that move many chains, on top of any solving time."""
WATCHDOG_SECONDS = 240.0
"""How long the doctor may take to read the switches' tables, and again to check them."""
