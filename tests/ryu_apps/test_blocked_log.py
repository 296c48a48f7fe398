"""A log that takes nothing more, like a pipe that nobody reads or a disk that hangs."""

import contextlib
import os

import pytest

from tests.support.serve.process import RUNTIMES, Controller, needs_ryu
from tests.support.serve.scenario import CHAIN, TRIANGLE
from tests.support.waiting import wait_for

pytestmark = pytest.mark.slow


class Pipe:
    def __init__(self, path):
        os.mkfifo(path)
        self.descriptor, self.text = os.open(path, os.O_RDWR | os.O_NONBLOCK), ""

    def fill(self):
        with contextlib.suppress(BlockingIOError):
            while True:
                os.write(self.descriptor, b"\n")

    def read(self):
        with contextlib.suppress(BlockingIOError):
            self.text += os.read(self.descriptor, 1 << 20).decode()
        return self.text

    def close(self):
        os.close(self.descriptor)


def assert_works_on(controller, pipe):
    controller.wait_until()
    pipe.fill()
    switches = controller.switches
    switches.cut(*controller.add(CHAIN)["placement"]["path"][:2])
    wait_for(lambda: switches.trace("a", "c").delivered, what="the repair")
    wait_for(lambda: "POST /v1/chains 201" in pipe.read(), what="the records that had to wait")
    assert "chain web: " in pipe.text


@pytest.mark.parametrize("runtime", RUNTIMES)
def test_a_blocked_standard_error_holds_up_no_request_repair_or_stop(tmp_path, switches, runtime):
    with (
        Controller(TRIANGLE, switches, tmp_path, runtime) as controller,
        contextlib.closing(Pipe(controller.log_path)) as pipe,
    ):
        controller.start(until=None).log_path.unlink()
        assert_works_on(controller, pipe)
        pipe.fill()
        assert controller.stop() == 0


@needs_ryu
def test_nor_does_the_managers_log_file_which_spares_standard_error_too(tmp_path, switches):
    option = f"--manager-option=--log-file={tmp_path / 'ryu.log'}"
    with (
        contextlib.closing(Pipe(tmp_path / "ryu.log")) as pipe,
        Controller(TRIANGLE, switches, tmp_path, "ryu", [option]) as controller,
    ):
        assert_works_on(controller.start(), pipe)
        pipe.fill()
        controller.ask("DELETE", "/v1/chains/web")
        wait_for(lambda: "DELETE /v1/chains/web" in controller.log(), what="the record")
        assert controller.stop() == 0
        assert "not stopped" not in controller.log()
