"""Signed probes, as frames that leave by a port and may come back."""

import hmac
from dataclasses import dataclass

from orchestrator.control.kernel.outbox import Outbox
from orchestrator.control.kernel.scheduler import Scheduler
from orchestrator.control.messages.openflow import SendFrame
from orchestrator.control.network.switch import SwitchState
from orchestrator.steering.frames import (
    PROBE_LABEL,
    Probe,
    ProbeKind,
    read_probe,
    with_label,
    write_probe,
)

FRESH_SECONDS = 10.0


@dataclass(eq=False)
class ProbeSender:
    """Owns the secret, so that no host can forge a probe or replay an old one."""

    _secret: bytes
    _scheduler: Scheduler
    _outbox: Outbox

    def send(self, kind: ProbeKind, switch: SwitchState, port: int, tagged: bool = False) -> None:
        probe = Probe(kind, switch.datapath_id, port, self._scheduler.now())
        self.send_frame(switch, port, write_probe(probe, self._secret), tagged)

    def send_frame(
        self, switch: SwitchState, port: int, frame: bytes, tagged: bool = False
    ) -> None:
        frame = with_label(frame, PROBE_LABEL) if tagged else frame
        self._outbox.send(SendFrame(switch.datapath_id, port, frame))

    def token(self, name: str) -> int:
        """Return 32 bits that no host can guess, the last 8 of them zero."""
        digest = hmac.digest(self._secret, name.encode(errors="replace"), "sha256")
        return int.from_bytes(digest[:3]) << 8

    def recognize(self, frame: bytes) -> Probe | None:
        """Return the probe in a frame, if it is a recent one of ours."""
        probe = read_probe(frame, self._secret)
        return probe if probe and self._scheduler.now() - probe.sent <= FRESH_SECONDS else None
