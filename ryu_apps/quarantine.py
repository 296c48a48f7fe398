"""An example app: it answers an alarm by steering one host through a firewall."""

from pathlib import Path

from orchestrator import BadInputError, FailedError
from ryu_apps import api
from ryu_apps.events import EventChainChanged
from ryu_apps.runtime import App, handler, hub

ALARMS = Path("alarms.log")
"""A detector appends a line for each alarm, with the name of the suspect host."""


class Quarantine(App):
    def start(self) -> None:
        super().start()
        hub.spawn(self.follow_alarms)

    def follow_alarms(self) -> None:
        ALARMS.touch()
        with ALARMS.open(errors="replace") as alarms:
            line = ""
            while self.is_active:
                line += alarms.readline()
                if line.endswith("\n"):
                    self.quarantine(line.strip())
                    line = ""
                else:
                    hub.sleep(0.1)

    def quarantine(self, suspect: str) -> None:
        """Add the firewall to the host's own chains. A new chain could give it new access."""
        chains = [c for c in api.get_chains(self) if suspect in (c["source"], c["destination"])]
        self.logger.info("alarm: %s is an end of %d chains", suspect, len(chains))
        for chain in chains:
            if "firewall" not in chain["functions"]:
                chain["functions"].insert(0, "firewall")
                try:
                    api.update_chain(self, chain["id"], chain)
                except (BadInputError, FailedError) as error:
                    self.logger.error("%s has no firewall: %s", chain["id"], error)

    @handler.set_ev_cls(EventChainChanged)
    def chain_changed(self, event: EventChainChanged) -> None:
        self.logger.info("%s is %s", event.chain, event.kind)
