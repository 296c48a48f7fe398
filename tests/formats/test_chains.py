import json
import unicodedata
from ipaddress import ip_network

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from orchestrator.formats.chains import ChainDocument, chain_from_document, chain_to_document
from orchestrator.formats.matches import MatchDocument
from orchestrator.model.chain import Chain
from orchestrator.model.errors import BadInputError
from orchestrator.model.match import Match

BASE = {"id": "c", "source": "a", "destination": "b", "bandwidth": 1, "functions": ["f", "g"]}
QUICK = settings(max_examples=150, derandomize=True, deadline=None, database=None)


def match_of(**match):
    return chain_from_document({**BASE, "match": match}).match


def test_networking_sfc_spells_the_same_match():
    ours = match_of(
        ip_version=4,
        protocol=6,
        source_prefix="10.1.0.0/16",
        destination_port="80-90",
        source_port=7,
    )
    theirs = match_of(
        ethertype="IPv4",
        protocol="TCP",
        source_ip_prefix="10.1.2.3/16",
        destination_ip_prefix=None,
        source_port_range_min=7,
        source_port_range_max=7,
        destination_port_range_min=80,
        destination_port_range_max=90,
    )
    assert ours == theirs == Match(4, 6, ip_network("10.1.0.0/16"), None, (7, 7), (80, 90))


@pytest.mark.parametrize(
    ("match", "field", "message"),
    [
        ({"destination_port": 80}, "destination_port", "need the protocol"),
        ({"protocol": "icmp", "source_port": 80}, "source_port", "need the protocol"),
        ({"protocol": "tcp", "source_port": 0}, "source_port", "from 1 to 65535"),
        ({"protocol": "tcp", "source_port": "1-65536"}, "source_port", "from 1 to 65535"),
        ({"protocol": "tcp", "source_port": "90-80"}, "source_port", "after its end"),
        ({"protocol": "tcp", "source_port": [80, 443]}, "source_port", "ambiguous"),
        ({"protocol": "tcp", "source_port_range_min": 80}, "source_port_range_min", "or both"),
        ({"protocol": "http"}, "protocol", "unknown protocol"),
        ({"protocol": 256}, "protocol", "from 0 to 255"),
        ({"protocol": "icmpv6", "ip_version": 4}, "protocol", "does not run over IPv4"),
        ({"ip_version": 5}, "ip_version", "expected 4, 6"),
        ({"ip_version": 4, "ethertype": "IPv6"}, "ethertype", "give one of them"),
        ({"ip_version": 6, "source_prefix": "10.0.0.0/8"}, "source_prefix", "is IPv4"),
        ({"source_prefix": "::/0", "destination_prefix": "1.1.1.1"}, "destination_prefix", "IPv4"),
        ({"source_prefix": 5}, "source_prefix", "expected an IP address"),
        ({"dest_port": 5}, "dest_port", "unknown key"),
    ],
)
def test_a_wrong_match_names_its_field(match, field, message):
    with pytest.raises(BadInputError, match=rf"^match\.{field}: .*{message}") as refusal:
        match_of(**match)
    assert refusal.value.field == ("match", field)


@st.composite
def chains(draw):
    names = st.text(st.characters(categories=("L", "N", "S")), min_size=1, max_size=5)
    names = names.map(lambda name: unicodedata.normalize("NFC", name))
    functions = tuple(draw(st.lists(names, unique=True, max_size=4)))
    version = draw(st.sampled_from([4, 6]))
    prefix = st.none() | st.ip_addresses(v=version).map(ip_network)
    protocol = draw(st.sampled_from([None, 0, 1, 6, 17, 58, 132, 255]))
    ports = st.none() | st.tuples(st.integers(1, 80), st.integers(80, 65535))
    match = Match(
        *(draw(st.sampled_from([None, version])), protocol, draw(prefix), draw(prefix)),
        *((draw(ports), draw(ports)) if protocol in (6, 17, 132) else ()),
    )
    return Chain(
        *(draw(names), draw(names), draw(names), draw(st.floats(1e-6, 1e15)), functions),
        order=draw(st.sampled_from([None, (), (functions[::-1],)])),
        max_latency=draw(st.none() | st.floats(0, 1e9)),
        symmetric=draw(st.booleans()),
        match=match,
        dedicated=functions[:1],
        translated_source=draw(prefix),
    )


@QUICK
@given(chains())
def test_a_chain_survives_json_exactly(chain):
    assert chain_from_document(json.loads(json.dumps(chain_to_document(chain)))) == chain


ANY_JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=8),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=2)
    ),
    max_leaves=4,
)


@QUICK
@given(st.sampled_from([*ChainDocument.model_fields, *MatchDocument.model_fields]), ANY_JSON)
def test_any_json_value_is_taken_or_refused_by_name(key, value):
    own = key in ChainDocument.model_fields
    document = {**BASE, key: value} if own else {**BASE, "match": {"protocol": 6, key: value}}
    try:
        chain = chain_from_document(document)
    except BadInputError as error:
        assert key in error.field
    else:
        assert chain_from_document(chain_to_document(chain)) == chain
