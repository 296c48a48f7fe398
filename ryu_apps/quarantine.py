"""An example app: it answers an alarm by steering one host through a firewall."""

from pathlib import Path

from orchestrator import BadInputError, FailedError
from ryu_apps import api
from ryu_apps.events import EventChainChanged
from ryu_apps.runtime import App, handler, hub

ALARMS = Path("alarms.log")
"""A detector appends a line for each alarm: the suspect host, and the host that it talks to."""


class Quarantine(App):
    def start(self) -> None:
        super().start()
        hub.spawn(self.follow_alarms)

    def follow_alarms(self) -> None:
        ALARMS.touch()
        with ALARMS.open() as alarms:
            while self.is_active:
                match alarms.readline().split():
                    case [suspect, target]:
                        self.quarantine(suspect, target)
                    case _:
                        hub.sleep(0.1)

    def quarantine(self, suspect: str, target: str) -> None:
        chain = {
            "id": f"quarantine-{suspect}-{target}",
            "source": suspect,
            "destination": target,
            "functions": ["firewall"],
            "bandwidth": "10M",
            "priority": 100,  # Above the chain that carries these packets now.
            "symmetric": True,
        }
        try:
            api.add_chain(self, chain)
        except (BadInputError, FailedError) as error:
            self.logger.error("cannot quarantine %s: %s", suspect, error)

    @handler.set_ev_cls(EventChainChanged)
    def chain_changed(self, event: EventChainChanged) -> None:
        if event.chain.startswith("quarantine-"):
            self.logger.info("%s: %s", event.chain, event.kind)
