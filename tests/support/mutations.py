"""Seeded damage to files, and a check that our readers answer it with a message and no more."""

import json
import random
import re
import time

from orchestrator.formats.chain_files import ChainFile
from orchestrator.formats.chains import chain_from_document, chain_to_document
from orchestrator.formats.documents import parse, to_yaml
from orchestrator.formats.plans import read_plan
from orchestrator.formats.scenario import (
    Scenario,
    read_scenario,
    scenario_from_document,
    scenario_to_document,
)
from orchestrator.formats.services import Mix, to_scenario
from orchestrator.formats.topologies import Topology, load_topology
from orchestrator.formats.topologies.loading import load_demands
from orchestrator.formats.traces import read_trace
from orchestrator.model.errors import BadInputError, FailedError
from orchestrator.model.plan import Plan
from orchestrator.model.verifier import plan_faults
from tests.support.topology_files import DEMANDS, FORMS, SCENARIOS

_WORDS = [
    *b'[ ] { } ( ) < > " \' # & * : , - ? ! | << &a *a [] {} "" null true NO .nan .inf NaN'.split(),
    *b"0 -1 1e999 1e-999 1e15 0x10 1,500 10MB 0.0000001 181 . .. N0 N1 id source pos".split(),
    *b"&#0; &#xD800; &amp; &x; \\ud800 \\u0000 !!binary %YAML --- [[1]] {a:[]} ::1".split(),
    *b"; ;; ,, sep= 1.000 1.000,5 #1 % = > (ms) x- Total N/A vnf1 ends unit ports dpid".split(),
    *(
        b" ",
        b"  ",
        b"",
        b"\n",
        b"\t",
        b"\r",
        b"\x00",
        b"\xff",
        b"\xc2\x85",
        b"9" * 5000,
        "²٣".encode(),
    ),
]


def mutated(data, rng):
    for _ in range(rng.choice((1, 1, 1, 2, 4))):
        pieces = re.findall(rb"[\w.]+|.", data, re.DOTALL) or [b""]
        words = [i for i, piece in enumerate(pieces) if piece[:1].isalnum()] or [0]
        at, lines = rng.randrange(len(pieces)), data.split(b"\n")
        match rng.randrange(8):
            case 0:
                del pieces[at:]
            case 1:
                del pieces[at : at + rng.randint(1, 12)]
            case 2:
                pieces.insert(at, rng.choice(_WORDS))
            case 3:
                pieces[rng.choice(words)] = pieces[rng.choice(words)]
            case 4:
                lines.insert(rng.randrange(len(lines)), rng.choice(lines))
                pieces = [b"\n".join(lines)]
            case _:
                pieces[rng.choice(words)] = rng.choice(_WORDS)
        data = b"".join(pieces)
    return data


def _import(path):
    return to_scenario(load_topology(path), Mix())[0]


def reader_of(form, size):
    """Return the function that reads a form's file of this size."""
    if form == "plan":
        scenario = _ring_scenario(size)
        return lambda path: read_plan(path, *scenario)
    if form == "trace":
        network = _ring_scenario(size).network
        return lambda path: [timed.chain for timed in read_trace(path, network)]
    if form in DEMANDS:
        topology = Topology(_ring_scenario(size).network, (), ())
        return lambda path: to_scenario(load_demands(topology, path), Mix())[0]
    if form in ("chains", "chain table"):
        return lambda path: ChainFile(path).chains(None)
    return read_scenario if form in SCENARIOS else _import


def _ring_scenario(size):
    return scenario_from_document(parse(SCENARIOS["scenario JSON"](size)))


def _use(result):
    """What a reader accepts must do no harm later: it can be judged, or written and read back."""
    if isinstance(result, Plan):
        plan_faults(result, *_ring_scenario(3))
    elif isinstance(result, Scenario):
        document = scenario_to_document(*result)
        for text in to_yaml(document), json.dumps(document):
            assert scenario_to_document(*scenario_from_document(parse(text))) == document
    else:
        for chain in result:
            assert chain_from_document(json.loads(json.dumps(chain_to_document(chain)))) == chain


def fuzz(form, cases, path, seed=0):
    """Return how many damaged files were refused, and the most CPU seconds that one took."""
    clean, read, refused, slowest = FORMS[form](3).encode(), reader_of(form, 3), 0, 0
    for case in range(cases):
        path.write_bytes(mutated(clean, random.Random(f"{seed}/{case}")))
        start = time.process_time()
        try:
            result = read(path)
        except (BadInputError, FailedError) as error:
            assert str(error).isprintable(), f"case {case}: {error!r}"
            refused += 1
        else:
            _use(result)
        slowest = max(slowest, time.process_time() - start)
    return refused, slowest
