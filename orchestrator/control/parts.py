"""The controller's parts, each built from those before it."""

from functools import partial

from orchestrator.control.channel import Channel
from orchestrator.control.context import Context
from orchestrator.control.counters import Counters
from orchestrator.control.fabric import Fabric
from orchestrator.control.installer import Installer
from orchestrator.control.instances import Instances
from orchestrator.control.links import Links
from orchestrator.control.mover import Mover
from orchestrator.control.neighbours import Neighbours
from orchestrator.control.placer import Placer
from orchestrator.control.probes import Prober
from orchestrator.control.recovery import Recovery
from orchestrator.control.reoptimizer import Reoptimizer
from orchestrator.control.requests import Requests
from orchestrator.control.wiring import Wiring


class Parts:
    def __init__(self, context: Context) -> None:
        self.context = context
        self.fabric = fabric = Fabric(context)
        self.links = links = Links(context, fabric)
        self.instances = instances = Instances(context, fabric, links)
        self.prober = Prober(context, fabric, links, instances)
        self.neighbours = neighbours = Neighbours(context, fabric)
        self.wiring = Wiring(context, fabric, links, instances)
        self.installer = installer = Installer(context, fabric, instances, self.wiring)
        self.counters = Counters(context, fabric, installer)
        placer = Placer(context, instances)
        self.mover = mover = Mover(context, installer, neighbours)
        self.recovery = Recovery(context, installer, neighbours, placer, mover)
        self.requests = Requests(context, installer, placer, mover, self.recovery)
        self.reoptimizer = Reoptimizer(context, installer, placer, mover)
        for channel in fabric.channels.values():
            channel.on_in_step = partial(self._came_into_step, channel)
            channel.on_missing = partial(self.recovery.refused, channel.node)

    def _came_into_step(self, channel: Channel) -> None:
        self.fabric.last_arrival = self.context.tasks.now()
        self.prober.greet(channel)
