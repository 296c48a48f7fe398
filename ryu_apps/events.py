"""The events that the controller sends to other apps in the same manager."""

from ryu_apps import CONTROLLER_APP
from ryu_apps.runtime import EventBase, handler

__all__ = ["EventChainChanged"]

handler.register_service(CONTROLLER_APP)


class EventChainChanged(EventBase):
    """An entry of the event log that is about a chain. For `set_ev_cls`."""

    def __init__(self, chain: str, kind: str, message: str = "") -> None:
        super().__init__()
        self.chain = chain
        """The chain's id."""
        self.kind = kind
        """As in the event log: `placed`, `moved`, `down`, `up`, `removed` or another."""
        self.message = message
        """The entry's text, for people."""

    def __repr__(self) -> str:
        return f"EventChainChanged({self.chain!r}, {self.kind!r}, {self.message!r})"
