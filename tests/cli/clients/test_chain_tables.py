from pathlib import Path

TABLE = """\
Chains for Monday;;;;;

Name;From;To;Rate (Gbit/s);Protocol;Dst port;Functions;Owner
web;a;c;0,01;tcp;443;firewall, monitor;sales
dns;a;c;0,002;udp;53;firewall;
"""


def test_a_table_adds_a_chain_for_each_row(sfc, controller):
    Path("chains.csv").write_text(TABLE, "utf-16")
    added = sfc("chain add chains.csv --symmetric")
    assert (added.status, added.err) == (0, "note: chains.csv: left unread: column 8 ('Owner')\n")
    chains = {chain["id"]: chain for chain in sfc("chain list --json").json}
    assert {id: (c["bandwidth"], c["functions"], c["symmetric"]) for id, c in chains.items()} == {
        "web": (10, ["firewall", "monitor"], True),
        "dns": (2, ["firewall"], True),
    }
    assert chains["dns"]["match"] == {"protocol": "udp", "destination_port": 53}


def test_a_fault_in_the_last_row_adds_nothing(sfc, controller):
    Path("chains.csv").write_text(TABLE.replace("firewall;\n", "firewal;\n"))
    refused = sfc("chain add chains.csv")
    assert refused.status == 2
    assert "chains.csv, line 5: column 7 ('Functions'): unknown function" in refused.err
    assert sfc("chain list --json").json == []


def test_a_flag_stands_for_a_missing_column(sfc, controller):
    Path("chains.csv").write_text("source,destination,bandwidth\na,c,1\n")
    assert "the column 'functions' is missing" in sfc("chain add chains.csv").err
    assert "(given by --functions)" in sfc("chain add chains.csv --functions nope").err
    added = sfc("chain add chains.csv --functions firewall --json").json
    assert (added["id"], added["functions"]) == ("a-c", ["firewall"])


def test_a_flag_names_the_code_page(sfc, controller):
    Path("chains.csv").write_text("id,src,dst,bw,vnfs\nсеть,a,c,1,firewall\n", "cp1251")
    assert sfc("chain add chains.csv --encoding cp1251 --json").json["id"] == "сеть"
    assert sfc("chain update сеть chains.csv --encoding cp1251").status == 0
