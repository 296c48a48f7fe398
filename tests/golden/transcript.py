"""All that a controller puts out, as lines of text that hold no internal name."""

import json

from orchestrator.control.messages import commands, effects, openflow
from orchestrator.control.messages.views import Event
from orchestrator.service.encoding import encode
from orchestrator.steering.rules import Rule
from orchestrator.steering.trace import describe


def lines_of(output):
    match output:
        case openflow.Program(switch):
            changes = output.every_change()
            return [f"switch {switch}: {verb} {_item(item)}" for verb, item in changes]
        case openflow.SendFrame(switch, port):
            return [f"switch {switch}: probe by port {port}"]
        case openflow.ReadTables(switch):
            return [f"switch {switch}: read"]
        case openflow.Disconnect(switch):
            return [f"switch {switch}: disconnect"]
        case effects.Call(_, effects.Save(records)):
            stored = encode(records).items()
            return [f"store {k}: {json.dumps(v)}" for k, v in stored if not k.startswith("event/")]
        case effects.Call(_, effects.Start(instance)):
            return [f"start {instance.id} on {instance.node}"]
        case effects.Call(_, effects.Stop(instance)):
            return [f"stop {instance.id}"]
        case effects.Reply(message_id, answer):
            return [f"answer {message_id}: {_answer(answer)}"]
        case Event():
            return [f"event at {output.time:.3f}: {output.kind} {output.chain}: {output.message}"]
    return []


def state_of(controller):
    """Return what readers see."""
    snapshot = controller.snapshot()
    return [
        f"not ready: {snapshot.not_ready}; cost {snapshot.cost.total:.3f}",
        *map(_chain, snapshot.chains.values()),
        *(f"node {name}: {v.up} {v.rules} {v.unguarded}" for name, v in snapshot.nodes.items()),
        *(f"link {id}: {v.up} {v.damped} {v.ports}" for id, v in snapshot.links.items()),
        *(f"instance {id}: {v.state} {v.load:.3f}" for id, v in snapshot.instances.items()),
        *(f"{found.severity}: {found.subject}: {found.message}" for found in controller.doctor()),
    ]


def _item(item):
    return (
        describe(item) if isinstance(item, Rule) else f"{type(item).__name__.lower()} {tuple(item)}"
    )


def _chain(view):
    flags = view.metered, view.bypassed, view.moving
    path = view.placement and view.placement.path
    return f"chain {view.chain.id} is {view.state}: {view.reason} {path} {flags}"


def _answer(answer):
    match answer:
        case commands.Accepted():
            return f"{_chain(answer.chain)} {answer.warnings}"
        case commands.Refusal():
            return f"{answer.kind} {answer.constraint}: {answer.reason}"
        case commands.Reoptimized():
            return f"{answer.cost_before:.3f} to {answer.cost_after:.3f}, {len(answer.moves)} moves"
        case commands.Drained():
            return f"moved {answer.moved}, remaining {answer.remaining}"
    return type(answer).__name__
