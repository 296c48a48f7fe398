"""An app for `sfc serve --app`: it logs the number of threads, and makes every scrape slow.

The count is made inside, since Ryu's green threads cannot be seen from outside.
"""

import logging
import threading
import time

from orchestrator.api import scrapes
from ryu_apps import runtime

SCRAPE_SECONDS = 0.4

log = logging.getLogger("census")
_scrapes = []


class Census(runtime.App):
    def start(self):
        scrapes.render_metrics = _compute
        threading.Thread(target=_count, daemon=True).start()
        return super().start()


def _count():
    while True:
        log.warning("%d threads%s", threading.active_count(), ", scraping" * bool(_scrapes))
        time.sleep(0.05)


def _compute(snapshot):
    _scrapes.append(snapshot)
    end = time.monotonic() + SCRAPE_SECONDS
    while time.monotonic() < end:
        pass
    return b""
