"""The `command` driver: the user's own programs start, check and stop instances."""

import contextlib
import logging
import os
import signal
import subprocess
import threading
from collections.abc import Mapping
from typing import Annotated

from pydantic import Field

from orchestrator.drivers import templates
from orchestrator.drivers.interface import DriverError, Ports
from orchestrator.drivers.options import ONE_OR_MANY, Macs, Options, port_name, read_options
from orchestrator.drivers.output import last_line, last_lines
from orchestrator.drivers.scratch import scratch_file
from orchestrator.drivers.templates import Command, fill
from orchestrator.model.network import Function, Network
from orchestrator.model.plan import Instance

log = logging.getLogger(__name__)

KEPT_OUTPUTS = 64
"""How many of a function's latest starts keep their output, which takes two open files each."""

_PORT_VALUES = ("in_port", "out_port")


class _CommandOptions(Options):
    start: Command
    stop: Command
    check: Command | None = None
    ports: Annotated[tuple[str, ...], Field(min_length=1, max_length=2), ONE_OR_MANY] | None = None
    """None: `start` prints them."""
    macs: Macs | None = None
    environment: Mapping[str, str] = {}
    timeout: float = Field(30, gt=0, le=3600)


class _NotRunError(DriverError):
    """A command could not even begin, which says nothing of its instance."""


class _Output:
    """What a command writes. In files, since a daemon that it leaves would hold a pipe open."""

    def __init__(self, may_grow: bool = False) -> None:
        self.printed, self.errors = scratch_file(may_grow), scratch_file(may_grow)
        self.ports_line: str | None = None

    def last_words(self) -> str:
        printed, error = last_lines(self.printed), last_line(self.errors)
        times = [os.fstat(file.fileno()).st_mtime_ns for file in (self.printed, self.errors)]
        if error and (times[1] >= times[0] or printed[-1:] == [self.ports_line]):
            return error
        return next((line for line in reversed(printed) if line != self.ports_line), error)

    def close(self) -> None:
        self.printed.close()
        self.errors.close()

    __del__ = close  # A reload replaces the driver, and tells it nothing.


class CommandDriver:
    """Supplies one function's instances by running the commands in its options."""

    def __init__(self, function: Function, network: Network) -> None:
        self._options = read_options(function, _CommandOptions)
        self._network = network
        self._outputs: dict[str, _Output] = {}
        self._lock = threading.Lock()
        for key in "start", "stop", "check", "ports":
            known = templates.VALUES + (_PORT_VALUES if key == "check" else ())
            templates.check_placeholders(function, key, getattr(self._options, key), known)

    def supply(self) -> None:
        return None

    def start(self, instance: Instance) -> Ports:
        values, output = templates.values_of(instance, self._network), _Output(may_grow=True)
        with self._lock:
            self._outputs[instance.id] = output
            if len(self._outputs) > KEPT_OUTPUTS:
                del self._outputs[next(iter(self._outputs))]
        self._run("start", self._options.start, values, output)
        if self._options.ports:
            words = fill(self._options.ports, values)
        else:
            output.ports_line = last_line(output.printed)
            words = output.ports_line.split()
        with contextlib.suppress(ValueError):
            if len(words) in (1, 2):
                return port_name(words[0]), port_name(words[-1])
        printed = " ".join(words)
        raise DriverError(
            f"the start command must end by printing one port or two, and printed {printed!r}"
        )

    def macs(self, instance: Instance) -> tuple[str, ...] | None:
        return self._options.macs

    def last_words(self, instance: Instance) -> str:
        output = self._outputs.get(instance.id)
        return output.last_words() if output else ""

    def check(self, instance: Instance, ports: Ports) -> bool:
        if self._options.check is None:
            return True
        values = templates.values_of(instance, self._network)
        values |= {"in_port": str(ports[0]), "out_port": str(ports[-1])}
        try:
            self._run("check", self._options.check, values, _Output())
        except DriverError as error:
            log.warning("instance %r: %s", instance.id, error)
            if isinstance(error, _NotRunError):
                raise
            return False
        return True

    def stop(self, instance: Instance) -> None:
        with self._lock:
            self._outputs.pop(instance.id, None)
        values = templates.values_of(instance, self._network)
        self._run("stop", self._options.stop, values, _Output())

    def _run(
        self, verb: str, command: tuple[str, ...], values: Mapping[str, str], output: _Output
    ) -> None:
        """Run a command to its end, and raise DriverError unless it succeeds."""
        environment = templates.environment(os.environ, self._options.environment, values)
        what = f"the {verb} command {command[0]!r}"
        try:
            status = _execute(fill(command, values), environment, self._options.timeout, output)
        except subprocess.TimeoutExpired:
            raise DriverError(f"{what} did not end within {self._options.timeout:g} s") from None
        except (OSError, ValueError) as error:
            raise _NotRunError(f"{what} cannot be run: {error}") from None
        if status != 0:
            words = last_line(output.errors) or last_line(output.printed) or "no output"
            raise DriverError(f"{what} ended with status {status}: {words}")


def _execute(
    arguments: list[str], environment: Mapping[str, str], timeout: float, output: _Output
) -> int:
    process = subprocess.Popen(
        arguments,
        env=environment,
        stdin=subprocess.DEVNULL,
        stdout=output.printed,
        stderr=output.errors,
        start_new_session=True,
    )
    try:
        return process.wait(timeout)
    except subprocess.TimeoutExpired:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
        raise
