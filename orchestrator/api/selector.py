"""A selector whose cost does not grow with the number of idle connections, also under Ryu."""

import select
import selectors
import sys
from typing import Any


def new_selector() -> selectors.BaseSelector:
    patcher = sys.modules.get("eventlet.patcher")
    if patcher and patcher.is_monkey_patched("select") and sys.platform == "linux":
        return _GreenEpollSelector(patcher.original("select"))
    return selectors.DefaultSelector()


class _GreenEpollSelector(selectors.SelectSelector):
    """Waits, in eventlet's way, on one epoll object that watches all the sockets.

    Eventlet hides epoll, and its own `select` registers every socket with its hub on every call.
    """

    def __init__(self, unpatched_select: Any) -> None:
        super().__init__()
        self._epoll = unpatched_select.epoll()
        self._masks = {
            selectors.EVENT_READ: unpatched_select.EPOLLIN,
            selectors.EVENT_WRITE: unpatched_select.EPOLLOUT,
        }
        self._trouble = unpatched_select.EPOLLERR | unpatched_select.EPOLLHUP

    def register(self, fileobj: Any, events: int, data: Any = None) -> selectors.SelectorKey:
        key = super().register(fileobj, events, data)
        self._epoll.register(key.fd, sum(m for event, m in self._masks.items() if events & event))
        return key

    def unregister(self, fileobj: Any) -> selectors.SelectorKey:
        key = super().unregister(fileobj)
        self._epoll.unregister(key.fd)
        return key

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        # Even with a timeout of 0, this lets the other green threads run.
        select.select([self._epoll], [], [], timeout)
        ready = []
        for descriptor, seen in self._epoll.poll(0):
            key = self.get_key(descriptor)
            events = sum(e for e, mask in self._masks.items() if seen & (mask | self._trouble))
            ready.append((key, events & key.events))
        return ready

    def close(self) -> None:
        self._epoll.close()
        super().close()
