"""The paper's workload for a live controller, and clients that submit it."""

import http.client
import json
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace

from orchestrator.api.limits import MAX_BATCH_ENTRIES
from orchestrator.formats.chains import chain_to_document
from orchestrator.formats.generator import generate
from orchestrator.formats.scenario import scenario_to_document
from orchestrator.model.match import Match

TCP = 6


def workload(topology, count, seed=0):
    """Return a scenario with room for 10,000 chains but none in it, and chains to add.

    Each chain takes one TCP port, so that no two overlap.
    """
    network, chains = generate(topology, chains=count, seed=seed, cores=400, bandwidth=2e6)
    matches = (Match(protocol=TCP, destination_port=(port, port)) for port in range(1, count + 1))
    chains = [replace(chain, match=match) for chain, match in zip(chains, matches, strict=True)]
    return scenario_to_document(network, ()), chains


def is_carried(switches, chain):
    """Tell whether a packet of the chain meets all its functions and arrives."""
    port = chain.match.destination_port[0]
    trace = switches.trace(chain.source, chain.destination, ip_proto=TCP, tcp_dst=port)
    met_all = sorted(trace.functions) == sorted(chain.functions)
    assert met_all or not trace.delivered, f"a packet of {chain.id} met only {trace.functions}"
    return trace.delivered == [chain.destination]


def submit(controller, chains, clients=1):
    """Add the chains, and return the seconds that each took to become active."""
    headers = {"Authorization": f"Bearer {controller.token}", "Content-Type": "application/json"}
    waiting = [(chain.id, json.dumps(chain_to_document(chain))) for chain in reversed(chains)]
    seconds = []

    def client():
        address = "127.0.0.1", controller.settings["api_port"]
        with closing(http.client.HTTPConnection(*address, timeout=120)) as connection:
            while True:
                try:
                    id, body = waiting.pop()
                except IndexError:
                    return
                start = time.perf_counter()
                connection.request("POST", "/v1/chains", body.encode(), headers)
                response = connection.getresponse()
                answer = response.read()
                if response.status == 202:
                    controller.settled(id)
                elif response.status != 201:
                    waiting.clear()
                    raise AssertionError(f"{id}: {response.status} {answer}")
                seconds.append(time.perf_counter() - start)

    with ThreadPoolExecutor(clients) as pool:
        for running in [pool.submit(client) for _ in range(clients)]:
            running.result()
    return seconds


def submit_batches(controller, chains):
    """Add the chains in as few batches as the limit allows."""
    documents = [chain_to_document(chain) for chain in chains]
    for start in range(0, len(documents), MAX_BATCH_ENTRIES):
        results = controller.client.batch(documents[start : start + MAX_BATCH_ENTRIES])
        for result in results:
            assert result["status"] in (201, 202), result
            if result["status"] == 202:
                controller.settled(result["id"])
