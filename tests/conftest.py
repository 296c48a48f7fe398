import contextlib
import signal

import pytest

from mininet_scenarios import system

# Imported, so that the fixture is there without the entry point too.
from mininet_scenarios.pytest_plugin import cannot_run, sfc_lab  # noqa: F401


def pytest_addoption(parser):
    parser.addoption("--record-golden", action="store_true", help="rewrite tests/golden's files")


def pytest_configure():
    """A shell's background job ignores SIGINT, and so would every command that a test starts."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_runtest_setup(item):
    """Skip Mininet tests on a machine that cannot run them, except in CI."""
    if item.get_closest_marker("lab") and (lack := system.missing()):
        cannot_run(lack)


@pytest.fixture
def checked_lab(sfc_lab):  # noqa: F811
    """`sfc_lab`, with labs that fail the test on any logged exception or OpenFlow error."""
    from tests.support.lab.checked import START_SECONDS, checking

    def start(scenario, **options):
        lab = sfc_lab(scenario, timeout=START_SECONDS, **options)
        return checks.enter_context(checking(lab.directory))

    with contextlib.ExitStack() as checks:
        yield start
