"""Whether a switch's select groups send both directions of a connection to the same bucket.

OpenFlow leaves the hash to the switch. So a group like those of spread steps gets some connections
each way, and its buckets send them back marked.
"""

from dataclasses import dataclass

from orchestrator.control.kernel.event_log import EventLog
from orchestrator.control.kernel.outbox import Outbox
from orchestrator.control.kernel.scheduler import Scheduler
from orchestrator.control.messages.openflow import SendFrame
from orchestrator.control.network.switch import SwitchState
from orchestrator.control.network.switches import claim, release
from orchestrator.steering.fields import TCP
from orchestrator.steering.frames import NEXT_HOP
from orchestrator.steering.packets import Sample, read_sample, write_sample
from orchestrator.steering.paths import select_group
from orchestrator.steering.rules import CONTROLLER, GROUP_IDS, Action
from orchestrator.steering.samples import PROBE_PORT, RESERVED

CHECK_GROUP = GROUP_IDS[0]
BUCKETS, CONNECTIONS = 4, 8
"""A hash that ignores direction passes by chance once in 4⁸ times."""
ANSWER_SECONDS = 2.0


@dataclass(eq=False)
class HashCheck:
    """Owns `SwitchState.hashes_one_way`."""

    _scheduler: Scheduler
    _outbox: Outbox
    _events: EventLog

    def __post_init__(self) -> None:
        self._buckets: dict[SwitchState, dict[tuple[int, bool], int]] = {}

    async def run(self, switch: SwitchState) -> None:
        if switch in self._buckets:
            return
        seen = self._buckets[switch] = {}
        marks = (Action("eth_dst", NEXT_HOP + i) for i in range(BUCKETS))
        group = select_group(CHECK_GROUP, [(mark, Action("output", CONTROLLER)) for mark in marks])
        claims = claim([(switch, group)])
        if not any(await switch.confirm()):
            for i in range(CONNECTIONS):
                sample = Sample(*RESERVED[6 if i % 2 else 4], TCP, PROBE_PORT + i, 443)
                for frame in (
                    write_sample(each, i, NEXT_HOP) for each in (sample, sample.answer())
                ):
                    self._outbox.send(SendFrame(switch.datapath_id, 0, frame, CHECK_GROUP))
            await self._scheduler.until(lambda: len(seen) == 2 * CONNECTIONS, ANSWER_SECONDS)
        release(claims)
        del self._buckets[switch]
        differs = any(
            seen.get((i, not back), bucket) != bucket for (i, back), bucket in seen.items()
        )
        if differs and not switch.hashes_one_way:
            self._events.add("switch", f"switch {switch.node}: {ONE_WAY}")
        switch.hashes_one_way = differs

    def hear(self, switch: SwitchState, frame: bytes) -> None:
        if (found := read_sample(frame)) and switch in self._buckets:
            self._buckets[switch][found[1], found[0].answers] = int.from_bytes(frame[:6])


ONE_WAY = (
    "its select groups send the two directions of a connection to different buckets, so replies "
    "will meet other instances of a `scale_out` function than their requests"
)
