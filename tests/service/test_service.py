import asyncio
from unittest.mock import Mock

from orchestrator.control.messages.commands import AddChain
from orchestrator.formats.chains import chain_from_document
from orchestrator.service.service import Service
from orchestrator.service.settings import Settings
from tests.support.serve.process import scenario_file
from tests.support.serve.scenario import CHAIN, TRIANGLE


def test_a_bare_controller_acknowledges_nothing_and_names_what_is_missing(tmp_path):
    settings = Settings(scenario=scenario_file(TRIANGLE, tmp_path), state_dir=tmp_path / "state")
    service = Service(settings, switches=Mock())
    service.start()
    try:
        # With no switch yet, requests are held.
        answer = asyncio.run(service.request(AddChain(chain_from_document(CHAIN, None)), wait=0))
        findings = asyncio.run(service.doctor())
    finally:
        service.stop()
    assert answer.kind == "unavailable" and "waiting to be stored" in answer.reason
    assert [f.subject for f in findings if "no driver" in f.message] == [
        "function firewall",
        "function monitor",
    ]
