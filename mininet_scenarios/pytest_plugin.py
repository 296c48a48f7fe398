"""The `sfc_lab` fixture. Every pytest run loads this module, so it imports the lab only on use."""

import contextlib
import os
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NoReturn

import pytest

if TYPE_CHECKING:
    from mininet_scenarios.lab import Lab

_LOG_LINES = 40


@pytest.fixture
def sfc_lab(request: "pytest.FixtureRequest") -> Iterator[Callable[..., "Lab"]]:
    """`sfc_lab(scenario)` returns a running Mininet lab, which ends with the test.

    The scenario is a path or a mapping. The keywords are those of `mininet_scenarios.running_lab`.
    On a machine that cannot run the lab the test is skipped, or fails if CI=true.
    """
    from mininet_scenarios import system

    def start(scenario: str | os.PathLike[str] | Mapping[str, Any], **options: Any) -> "Lab":
        __tracebackhide__ = True
        if lack := system.missing():
            cannot_run(lack)
        from mininet_scenarios.lifetime import running_lab

        try:
            lab = labs.enter_context(running_lab(scenario, **options))
        except system.MissingError as error:
            lack = str(error)
        else:
            labs.callback(_keep_last_words, lab, request.node)
            return lab
        cannot_run(lack)

    with contextlib.ExitStack() as labs:
        yield start


def cannot_run(reason: str) -> NoReturn:
    """Skip the test, except in CI, where a skipped test would go unnoticed."""
    __tracebackhide__ = True
    if os.environ.get("CI", "").lower() == "true":
        pytest.fail(f"{reason} (with CI=true, this is not skipped)", pytrace=False)
    pytest.skip(reason)


def _keep_last_words(lab: "Lab", test: "pytest.Item") -> None:
    """The logs go with the lab, so give pytest their end, which it shows if the test fails."""
    from mininet_scenarios.folder import Folder

    lines = [*lab.log().splitlines()[-_LOG_LINES:], *Folder(lab.directory).deaths()]
    test.add_report_section("teardown", "sfc_lab controller log", "\n".join(lines))
