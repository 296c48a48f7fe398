"""The app: `ryu-manager ryu_apps.sfc_controller`, configured by `SFC_…` variables."""

import contextlib
import logging
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

from orchestrator.api.http import HttpResponse
from orchestrator.api.logs import configure_logging, finish_logging, log_also_to
from orchestrator.api.server import start_api
from orchestrator.control.messages.commands import Refusal, Reloaded
from orchestrator.control.messages.openflow import SwitchEvent
from orchestrator.control.messages.views import Event
from orchestrator.model.errors import BadInputError, FailedError
from orchestrator.service.service import Service
from orchestrator.service.settings import Settings
from ryu_apps.events import EventChainChanged
from ryu_apps.listener import Listener
from ryu_apps.relay import Relay
from ryu_apps.runtime import App, app_manager, cfg, hub, ofp, ofp_event, ofp_handler
from ryu_apps.sessions import Sessions
from ryu_apps.signals import Signals
from ryu_apps.transport import tls_context

RELOAD_SECONDS = 60

_MANAGER_OPTIONS = {
    "ofp_listen_host": "SFC_OPENFLOW_HOST",
    "ofp_tcp_listen_port": "SFC_OPENFLOW_PORT",
    "ofp_ssl_listen_port": "SFC_OPENFLOW_PORT",
    "ctl_cert": "SFC_OPENFLOW_CERT",
    "ctl_privkey": "SFC_OPENFLOW_KEY",
    "ca_certs": "SFC_OPENFLOW_CA",
}

log = logging.getLogger(__name__)

app_manager.require_app(ofp_handler.__name__)


class SfcController(App):
    """Makes the service and its API, and joins them to the switches and to other apps."""

    OFP_VERSIONS = (ofp.OFP_VERSION,)
    _EVENTS = (EventChainChanged,)

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._parts, self._relay = contextlib.ExitStack(), Relay()
        self.has_opened = self._has_found_network = False
        with self._exiting_on_error():
            settings = Settings.from_environment({**_manager_settings(), **os.environ})
            _set_up_log(settings)
            tls = tls_context(settings.openflow_cert, settings.openflow_key, settings.openflow_ca)
            sessions = Sessions(self._pass_on)
            self._service = Service(settings, sessions, self._announce)
            self._parts.callback(self._service.stop)
            self._listener = Listener(settings.openflow_host, settings.openflow_port, tls, sessions)
        self._settings = settings
        # The stock handshake app has no other way to be kept from opening a listener of its own.
        ofp_handler.OpenFlowController = lambda: lambda: None

    def start(self) -> Any:
        self.open()
        super().start()
        return hub.spawn(self._obey_signals, raise_error=True)

    def open(self) -> None:
        """Begin to serve. An app that starts earlier, and asks for a chain, calls this too."""
        if self.has_opened:
            return
        app_manager.lookup_service_brick(ofp_event.NAME).send_event = self._relay.send_event
        self._signals = Signals()
        self._parts.callback(self._signals.interrupt)
        with self._exiting_on_error():
            self._api = start_api(self._service, self._settings)
            self._parts.callback(self._api.close)
            self._service.start()
            self._listener.listen()
        threading.Thread(target=self._listener, name="openflow-listener", daemon=True).start()
        self.has_opened = True

    def close(self) -> None:
        self._listener.close()
        self._parts.close()

    # For `ryu_apps.api` and `ryu_apps.events`

    def ask(self, client: str, method: str, path: str, body: bytes) -> HttpResponse:
        return self._api.ask(client, method, path, body)

    def wait_for_network(self, seconds: float) -> None:
        """Wait until the controller is ready for the first time. A standby never will be."""
        deadline = time.monotonic() + seconds
        while not self._has_found_network and time.monotonic() < deadline:
            leads, not_ready = self._service.startup()
            self._has_found_network = not_ready is None
            if not (leads and not_ready):
                return
            time.sleep(0.05)

    def _announce(self, event: Event) -> None:
        if event.chain is not None:
            changed = EventChainChanged(event.chain, event.kind, event.message)
            for name in self.get_observers(changed, None):
                self._relay.send_event(name, changed)

    # The switches and the signals

    def _pass_on(self, event: SwitchEvent) -> None:
        self._service.handle(event)

    def _obey_signals(self) -> None:
        while self._signals.next() == signal.SIGHUP:
            self._api.spawn(self._reload())
        log.info("stopping; the switches keep their rules")
        # The service goes first, or it would take the closing channels for failures.
        self._parts.close()
        self._listener.close()
        self._signals.leave_other_apps()
        sys.exit(0)  # Ends Ryu's manager, which would wait for other apps' servers for ever.

    async def _reload(self) -> None:
        try:
            answer = await self._service.reload(RELOAD_SECONDS)
        except (BadInputError, FailedError) as error:
            log.error("the scenario was not reloaded: %s", error)
            return
        if isinstance(answer, Refusal):
            log.error("the scenario was not reloaded: %s", answer.reason)
        elif isinstance(answer, Reloaded):
            counts = map(len, (answer.added, answer.changed, answer.removed))
            log.info("reloaded the scenario: %d chains added, %d changed, %d removed", *counts)

    @contextlib.contextmanager
    def _exiting_on_error(self) -> Iterator[None]:
        """A manager would answer an exception with a traceback."""
        try:
            yield
        except (BadInputError, FailedError) as error:
            self._parts.close()
            finish_logging()
            print(f"sfc serve: {error}", file=sys.stderr)
            sys.exit(2 if isinstance(error, BadInputError) else 1)


def _set_up_log(settings: Settings) -> None:
    """Take over standard error, but keep the manager's --log-file, --use-syslog and --verbose."""
    root = logging.getLogger()
    verbose = root.level == logging.DEBUG
    elsewhere = [handler for handler in root.handlers if type(handler) is not logging.StreamHandler]
    for handler in elsewhere:
        root.removeHandler(handler)
    configure_logging(settings.log_format)
    for handler in elsewhere:
        log_also_to(handler)
    if verbose:
        root.setLevel(logging.DEBUG)


def _manager_settings() -> dict[str, str]:
    """Return the manager's own OpenFlow options that the user has set, as our variables."""
    return {
        variable: str(cfg.CONF[option])
        for option, variable in _MANAGER_OPTIONS.items()
        if cfg.CONF[option] and cfg.CONF.get_location(option).location.is_user_controlled
    }
