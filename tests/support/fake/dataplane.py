"""The world as the watchdog takes it."""

from orchestrator.watchdog import Dataplane


def dataplane_of(world):
    """Return the true tables and wiring, whatever the controller believes.

    A cut cable and an instance that passes nothing lead nowhere, and a switch without power
    drops everything.
    """
    return Dataplane(
        tables={
            node: tuple(switch.table.rules.values()) if switch.powered else ()
            for node, switch in world.switches.items()
        },
        hosts={
            (node, _number(switch, host.port)): host
            for node, switch in world.switches.items()
            for host in world.network.hosts(node)
        },
        cables={end: far for end, (id, far) in world.cables.items() if id not in world.cut},
        instances=[
            (box.instance, box.ports)
            for box in world.boxes.values()
            if box.passes or box.mode == "tap"
        ],
        groups={
            node: tuple(switch.table.groups.values()) for node, switch in world.switches.items()
        },
    )


def _number(switch, name):
    return next((port.number for port in switch.ports.values() if port.name == name), name)
