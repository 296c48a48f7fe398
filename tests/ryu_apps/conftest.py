"""The app's OpenFlow side alone, in this process and on os-ken, with a list for a service."""

import contextlib
import itertools
import threading

import pytest

from orchestrator.control.messages.openflow import (
    Change,
    Program,
    Programmed,
    ReadTables,
    TablesRead,
)
from orchestrator.formats.scenario import scenario_from_document
from ryu_apps.listener import Listener
from ryu_apps.runtime import app_manager, ofp, ofp_handler
from ryu_apps.sessions import Sessions
from tests.support.serve.process import free_port
from tests.support.serve.scenario import TRIANGLE
from tests.support.switches.simulated import SimulatedNetwork
from tests.support.waiting import wait_for


class OpenFlowSide:
    def __init__(self, tls):
        self.events = []
        self.sessions = Sessions(self.events.append)
        self.port = free_port()
        self.listener = Listener("127.0.0.1", self.port, tls, self.sessions)
        self.listener.listen()
        self.send, self.take_role = self.sessions.send, self.sessions.take_role
        self.message_ids = itertools.count(1)

    def seen(self, kind, **values):
        return [
            event
            for event in list(self.events)
            if isinstance(event, kind) and all(getattr(event, k) == v for k, v in values.items())
        ]

    def next(self, kind, **values):
        """Wait for an event, and take it out of the list."""
        what = f"{kind.__name__} {values}"
        event = wait_for(lambda: self.seen(kind, **values), what=what, every=0.005)[0]
        self.events.remove(event)
        return event

    def program(self, verb, *items, datapath_id=1):
        """Return the errors."""
        message_id = next(self.message_ids)
        self.send(Program(datapath_id, message_id, tuple(Change(verb, item) for item in items)))
        return self.next(Programmed, message_id=message_id).errors

    def read(self, datapath_id=1):
        message_id = next(self.message_ids)
        self.send(ReadTables(datapath_id, message_id))
        return self.next(TablesRead, message_id=message_id)


@pytest.fixture(scope="session")
def stock_handshake():
    class Handshake(ofp_handler.OFPHandler):
        OFP_VERSIONS = (ofp.OFP_VERSION,)

    app_manager.AppManager.get_instance().instantiate(Handshake)


@pytest.fixture
def openflow_side(stock_handshake):
    """Return a function that starts a controller's OpenFlow side."""
    with contextlib.ExitStack() as stack:

        def start(role="equal", generation=0, tls=None):
            side = OpenFlowSide(tls)
            if role:
                side.take_role(role, generation)
            thread = threading.Thread(target=side.listener, daemon=True)
            thread.start()
            stack.callback(thread.join)
            stack.callback(side.listener.close)
            return side

        yield start


@pytest.fixture
def switches():
    with SimulatedNetwork(scenario_from_document(TRIANGLE).network) as switches:
        yield switches
