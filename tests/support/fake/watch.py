"""Runs the watchdog on a world, and keeps track of what its switches may rightly be doing.

A switch lags behind a request. So a chain counts in each form that it has had since the switches
last caught up, and a reload in both of its scenarios, each as a whole. Once they have caught up,
only the stored chains count.
"""

import json
from collections import Counter
from dataclasses import replace

from orchestrator.control.chains.registry import Registry
from orchestrator.control.chains.retry_queue import RetryQueue
from orchestrator.control.kernel.journal import Journal
from orchestrator.control.kernel.scheduler import KeyedLock
from orchestrator.control.network.availability import Availability
from orchestrator.control.network.switches import Switches
from orchestrator.control.startup import Startup
from orchestrator.formats.chains import chain_from_document
from orchestrator.watchdog import find_leaks
from tests.support.fake.dataplane import dataplane_of


class Watch:
    def __init__(self, world, asked=tuple):
        """`asked` returns the id and the form of each request that has no answer yet."""
        self.world, self.asked, self.counts = world, asked, Counter()
        self._policies = [{}]
        self._excuses = []
        self._errors_seen = 0
        self._last = None

    def allow(self, id, form):
        """A chain is asked to take a form, or to go with None."""
        for policy in self._policies:
            policy[id] = (*dict.fromkeys([*policy.get(id, [None]), form]),)

    def reload(self, changes):
        self._policies.append(self._policies[-1] | {id: (c,) for id, c in changes.items()})

    def excuse(self, condition=lambda: True):
        """Something has changed under the controller. No check holds until it has had its turn."""
        self._excuses.append(condition)

    def check(self):
        world = self.world
        if world.errors > self._errors_seen:  # The switch has yet to be told what to do instead.
            self._errors_seen = world.errors
            self.excuse()
        if self._caught_up():
            self._excuses = [is_over for is_over in self._excuses if not is_over()]
            self._policies = [self._stored()]
            self.counts["checks of switches that had caught up"] += not self._excuses
        if self._excuses:
            self.counts["checks excused"] += 1
            return
        self.counts["checks"] += 1
        case = self._policies, dataplane_of(world)
        if case != self._last:
            leaks = find_leaks(world.network, *case)
            assert not leaks, leaks
            self._last = [policy.copy() for policy in self._policies], case[1]

    def _caught_up(self):
        states = self.world.part(Switches).by_node
        return (
            not self.world.part(Availability).failures
            and all(
                switch.connected and states[node].in_step and not _busy(switch)
                for node, switch in self.world.switches.items()
                if switch.powered
            )
            and self.world.controller.next_due() > self.world.now
        )

    def _stored(self):
        """Return the stored chains. One that is being worked on keeps the forms that it had."""
        world, policy = self.world, stored_policy(self.world)
        states, queue, locks = (
            world.part(Registry).chains,
            world.part(RetryQueue),
            world.part(KeyedLock),
        )
        discovered, stored = world.part(Startup)._discovered.done, world.part(Journal).is_idle()
        known = {id for each in self._policies for id in each}
        for id in sorted(known):
            state = states.get(id)
            waits = state and state.serving and state.serving.chain != state.chain
            untried = waits and not queue.failures(state) and not (state.reason and discovered)
            if locks.is_held(("chain", id)) or untried or not stored:
                forms = {form: None for each in self._policies for form in each.get(id, [None])}
                if state and state.promised and not state.deleted:
                    forms.pop(None, None)  # Acknowledged, so it owns its packets.
                policy[id] = tuple(forms)
            if routed := [v.chain for v in (state.previous if state else ()) if _has_exits(v)]:
                policy[id] = (*dict.fromkeys([*policy.get(id, [None]), *routed]),)
        for id, form in self.asked():
            policy[id] = (*dict.fromkeys([*policy.get(id, [None]), form]),)
        return policy


def stored_policy(world):
    chains = (
        json.loads(text)["chain"] for k, text in world.store.items() if k.startswith("chain/")
    )
    return {chain.id: (chain,) for chain in map(_stored_chain, chains)}


def _stored_chain(document):
    source, destination = document.pop("hosts", (None, None))
    return replace(chain_from_document(document), source_host=source, destination_host=destination)


def _has_exits(version):
    """Until its last packets have left, an old version takes its own out of a shared router."""
    segments = version.paths[0].segments if version.paths else ()
    return not version.closed and any(each.passage == "routed" for each in segments)


def _busy(switch):
    return switch.orders or switch.events or switch.errors
