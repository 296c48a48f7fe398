"""Seeded damage to files, and a check that our readers answer it with a message and no more."""

import json
import random
import re

from orchestrator.formats.documents import parse, to_yaml
from orchestrator.formats.scenario import (
    read_scenario,
    scenario_from_document,
    scenario_to_document,
)
from orchestrator.formats.services import Mix, to_scenario
from orchestrator.formats.topologies import load_topology
from orchestrator.model.errors import BadInputError
from tests.support.topology_files import SCENARIOS, TOPOLOGIES

_WORDS = [
    *b'[ ] { } ( ) < > " \' # & * : , - ? ! | << &a *a [] {} "" null true NO .nan .inf NaN'.split(),
    *b"0 -1 1e999 1e-999 1e15 0x10 1,500 10MB 0.0000001 181 . .. N0 N1 id source pos".split(),
    *b"&#0; &#xD800; &amp; &x; \\ud800 \\u0000 !!binary %YAML --- [[1]] {a:[]} ::1".split(),
    *(b"", b"\n", b"\t", b"\r", b"\x00", b"\xff", b"\xc2\x85", b"9" * 5000, "²٣".encode()),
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


def reader_of(form):
    return read_scenario if form in SCENARIOS else _import


def fuzz(form, cases, path, seed=0):
    """Return how many damaged files were refused. What is accepted must be a valid scenario."""
    clean, refused = {**TOPOLOGIES, **SCENARIOS}[form](3).encode(), 0
    for case in range(cases):
        path.write_bytes(mutated(clean, random.Random(f"{seed}/{case}")))
        try:
            document = scenario_to_document(*reader_of(form)(path))
        except BadInputError as error:
            assert str(error).isprintable(), f"case {case}: {error!r}"
            refused += 1
            continue
        for text in to_yaml(document), json.dumps(document):
            assert scenario_to_document(*scenario_from_document(parse(text))) == document, case
    return refused
