import json
import subprocess
import sys
from pathlib import Path

import pytest

from orchestrator.cli import batches
from tests.support.serve.api import HOSTILE_NAMES
from tests.support.serve.process import running_controller
from tests.support.serve.scenario import CHAIN, TRIANGLE
from tests.support.waiting import wait_for

ADD = "chain add --source a --destination c --bandwidth 10 --functions firewall,monitor"
YAML = "id: web\nsource: a\ndestination: c\nbandwidth: 10M\nfunctions: [firewall, monitor]\n"
HEAVY = {"numba", "numpy", "scipy", "networkx", "pulp", "highspy", "ryu", "os_ken", "tornado"}


def test_a_chain_is_added_listed_shown_traced_and_removed(sfc, controller):
    added = sfc(ADD, "--id", "web")
    assert (added.status, added.err) == (0, "")
    assert added.out.startswith("web: active: a ")
    chain = controller.ask("GET", "/v1/chains/web")
    assert sfc("chain list --json").json == [sfc("chain show web --json").json] == [chain]
    assert sfc("chain list").out.splitlines()[1].split()[:4] == ["web", "active", "10", "a"]
    assert sfc("chain list --node b --json").json == []
    shown = dict(line.split(None, 1) for line in sfc("chain show web").out.splitlines())
    assert (shown["bandwidth"], shown["functions"]) == ("10 Mbit/s", "firewall, monitor")

    trace = sfc("chain trace web").out
    first, second = (trace.index(f"through {s['instance']}") for s in chain["placement"]["steps"])
    assert trace.index("a: in by port 1") < first < second
    assert all(rule in trace for hop in sfc("chain trace web --json").json for rule in hop["rules"])

    assert sfc("chain remove web") == (0, "web: removed\n", "")
    assert sfc("chain show web") == (1, "", "sfc chain: no chain is called web\n")


def test_every_key_has_a_flag(sfc, controller):
    flags = """--id web --order monitor,firewall --max-latency 0.05s --symmetric --pinned
        --anti-affinity firewall,monitor --match protocol=tcp,destination_port=80-90
        --match ip_version=4 --priority 3 --dedicated firewall --bypass monitor
        --translated-source 192.0.2.1 --json"""
    expected = {
        **CHAIN,
        "order": [["monitor", "firewall"]],
        "max_latency": 50,
        "symmetric": True,
        "pinned": True,
        "anti_affinity": [["firewall", "monitor"]],
        "match": {"ip_version": 4, "protocol": "tcp", "destination_port": "80-90"},
        "priority": 3,
        "dedicated": ["firewall"],
        "bypass": ["monitor"],
        "translated_source": "192.0.2.1/32",
    }
    assert sfc(f"{ADD} {flags}").json.items() >= expected.items()
    assert "monitor before firewall" in sfc("chain show web").out


def test_an_update_changes_only_what_its_flags_name(sfc, controller):
    controller.add({**CHAIN, "max_latency": 9, "symmetric": True})
    chain = sfc("chain update web --json --bandwidth 0.02G --max-latency", "", "--order", "").json
    assert chain.items() >= {**CHAIN, "bandwidth": 20, "symmetric": True, "order": []}.items()
    assert "max_latency" not in chain


def test_an_update_from_a_file_replaces_the_chain(sfc, controller):
    controller.add({**CHAIN, "symmetric": True})
    Path("new.yaml").write_text(YAML.replace("id: web\n", "").replace("10M", "30"))
    chain = sfc("chain update web new.yaml --json").json
    assert (chain["bandwidth"], chain["symmetric"]) == (30, False)
    Path("shown.json").write_text(json.dumps({**chain, "bandwidth": 40}))
    assert sfc("chain update web shown.json --json").json["bandwidth"] == 40


def test_flags_fill_what_a_file_leaves_out_and_a_list_can_be_added_again(sfc, controller):
    Path("template.yaml").write_text("bandwidth: 10\nfunctions: [firewall]\n")
    for source in "ab":
        assert sfc(f"chain add template.yaml --id {source} --source {source} --destination c").out
    Path("all.json").write_text(sfc("chain list --json").out)
    assert sfc("chain remove a b").status == 0
    assert [chain["source"] for chain in sfc("chain add all.json --json").json] == ["a", "b"]


def test_a_dry_run_adds_nothing(sfc, controller):
    Path("web.yaml").write_bytes(YAML.replace("\n", "\r\n").encode("utf-16"))
    assert "added cost 40" in sfc("chain add web.yaml --dry-run --bandwidth 20").out
    assert sfc("chain list") == (0, "", "No chains.\n")


def test_a_refused_chain_does_not_stop_the_rest_of_a_file(sfc, controller):
    huge = {**CHAIN, "id": "huge", "source": "b", "bandwidth": 5000}
    Path("all.json").write_text(json.dumps({"chains": [huge, CHAIN]}))
    added = sfc("chain add all.json --json")
    assert added.status == 1
    assert added.err == f"huge: {added.json[0]['error']}\n"
    assert added.json[1]["state"] == "active"
    removed = sfc("chain remove nobody web")
    assert (removed.status, removed.out) == (1, "web: removed\n")


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("chain add", "give a file"),
        ("chain add missing.yaml", "missing.yaml: cannot be read"),
        ("chain add typo.yaml", "typo.yaml, line 4: bandwith: unknown key"),
        ("chain add two.yaml", "two.yaml, line 4: [1].source: unknown node 'z'"),
        ("chain add two.yaml --source b --id x", "duplicate chain id 'x' (given by --id)"),
        ("chain update web two.yaml --source b", "expected one chain"),
        (ADD, "id: this key is required"),
        (f"{ADD} --id x --source z", "source: unknown node 'z'"),
        (f"{ADD} --id x --bandwidth 1,500", "ambiguous"),
        (f"{ADD} --id x --match tcp", "KEY=VALUE"),
        (f"{ADD} --id x --match protocol=", "match.protocol"),
        ("chain update web", "give a file"),
        ("chain list --state up", "state: "),
        ("chain list --link c--d", "link: unknown link 'c--d'"),
        ("drain node z", "unknown node 'z'"),
        ("compute z down", "unknown node 'z'"),
    ],
)
def test_bad_input_exits_with_2(sfc, controller, command, words):
    Path("typo.yaml").write_text(YAML.replace("bandwidth", "bandwith"))
    second = "- id: other\n  destination: c\n  source: z\n  bandwidth: 1\n  functions: []\n"
    Path("two.yaml").write_text(f"- {json.dumps(CHAIN)}\n{second}")
    status, out, err = sfc(command)
    assert (status, out) == (2, "")
    assert words in err
    assert controller.ask("GET", "/v1/chains") == []


@pytest.mark.parametrize("id", HOSTILE_NAMES)
def test_an_awkward_id_is_printed_as_it_is(sfc, controller, id):
    assert sfc(ADD, "--id", id).out.startswith(f"{id}: active")
    for outcome in sfc("chain list"), sfc("chain show", id), sfc("events --chain", id):
        assert id in outcome.out
    assert sfc("chain remove", id).out == f"{id}: removed\n"


def test_an_id_with_control_characters_is_refused_and_never_echoed(sfc, controller):
    for command in f"{ADD} --id", "chain show", "chain remove x":
        status, out, err = sfc(command, "a\nb\x1b[2J")
        assert status != 0
        assert "a\\nb\\x1b[2J" in err
        assert "\x1b" not in out + err


def test_standard_input_is_read_and_nothing_heavy_is_loaded(controller):
    names = "chain, compute, doctor, drain, events, reload, reoptimize, status"
    program = f"from orchestrator.cli import main, {names}; main.main()"
    command = [sys.executable, "-X", "importtime", "-c", program, "chain", "add", "-"]
    done = subprocess.run(command, input=YAML, capture_output=True, text=True)
    assert done.stdout.startswith("web: active")
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "yaml" in loaded
    assert not loaded & HEAVY


def test_a_match_that_drops_fragments_draws_a_warning_and_is_added(sfc, controller):
    dns = "chain add --id dns --source a --destination c --bandwidth 1 --functions="
    dns += " --match protocol=udp,destination_port=53"
    added = sfc(dns)
    assert added.status == 0 and "fragments that enter at a" in " ".join(added.err.split())
    assert sfc(dns, "--json").json["warnings"] == sfc(dns, "--dry-run", "--json").json["warnings"]
    assert "warnings" not in sfc("chain show dns --json").json


def test_show_tells_the_packets_in_and_delivered(sfc, controller):
    sfc(ADD, "--id", "web", "--symmetric")
    controller.switches.trace("a", "c")
    line = "forward: 1 packet in, 1 delivered; reverse: 0 packets in, 0 delivered"
    wait_for(lambda: line in sfc("chain show web").out, what="the counters")
    [listed] = sfc("chain list --json").json
    assert listed["traffic"]["forward"] == {"packets_in": 1, "packets_delivered": 1}
    assert sfc("chain update web --bandwidth 20 --json").json["traffic"] == listed["traffic"]


def test_the_moves_that_make_room_are_shown_before_and_after(sfc, tmp_path):
    add = "chain add --source a --destination c --bandwidth 600 --functions= --id"
    urgent = "urgent --max-latency 1 --priority 1 --match protocol=udp"
    with running_controller(TRIANGLE, tmp_path, arguments=["--moves-per-arrival", "0.5"]) as live:
        at = "--api", live.api, "--token-file", str(live.state_dir / "admin.token")
        assert sfc(f"{add} bulk", *at).status == 0
        dry, real = sfc(f"{add} {urgent} --dry-run", *at), sfc(f"{add} {urgent}", *at)
        assert dry.out.splitlines()[-1] == "  would move bulk to a > b > c"
        assert real.out.splitlines() == ["urgent: active: a > c", "  moved bulk to a > b > c"]
        assert "to make room for chain urgent" in sfc("events", *at).out


def test_a_long_file_goes_in_batches_with_progress(sfc, controller, monkeypatch):
    monkeypatch.setattr(batches, "BATCH_SIZE", 2)
    matches = ({"protocol": "tcp", "destination_port": port} for port in (1, 2, 2, 4, 5))
    chains = [{**CHAIN, "id": f"c{i}", "match": match} for i, match in enumerate(matches)]
    Path("chains.json").write_text(json.dumps(chains))
    added = sfc("chain add chains.json")
    assert [line for line in added.err.splitlines() if line.startswith("sent")] == [
        f"sent {count} of 5 chains" for count in (2, 4, 5)
    ]
    assert added.status == 1 and "chain c1 already takes" in added.out + added.err
    assert [each["id"] for each in controller.client.chains()] == ["c0", "c1", "c3", "c4"]


def test_a_long_file_has_its_warnings_and_its_refusals_counted(sfc, controller):
    plain = {**CHAIN, "functions": [], "bandwidth": 1}
    matches = ({"protocol": "udp", "destination_port": port} for port in [*range(1, 14), 1])
    chains = [{**plain, "id": f"c{i}", "match": match} for i, match in enumerate(matches)]
    Path("chains.json").write_text(json.dumps(chains))
    lines = sfc("chain add chains.json").err.splitlines()
    assert sum(line.startswith("warning: chain ") for line in lines) == 10
    assert lines[-2:] == [
        "warning: 3 more chains have warnings, which --json gives",
        "1 of 14 chains were refused",
    ]
