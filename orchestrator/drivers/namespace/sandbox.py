"""One instance on this machine: its namespace, its cables to a bridge, and its files.

Every name follows from the instance, so any controller finds what another has left.
"""

import contextlib
import hashlib
import json
import os
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from orchestrator.drivers.namespace import linux
from orchestrator.drivers.namespace.program import Program
from orchestrator.drivers.namespace.recipe import Recipe
from orchestrator.drivers.namespace.traffic_control import netem, tc
from orchestrator.model.errors import FailedError
from orchestrator.model.plan import Instance

LABS = Path("/run/sfc-lab")


@dataclass(frozen=True)
class Home:
    """An Open vSwitch, and where the instances beside it are kept. By default, the machine's."""

    directory: Path = Path("/run")
    file_prefix: str = "sfc-"
    namespace_prefix: str = "sfc-"
    switches: str | None = None
    """The network namespace of the switches. None is our own."""
    variables: Mapping[str, str] = field(default_factory=dict)
    """The environment that points Open vSwitch's tools at it."""

    @classmethod
    def of_lab(cls, id: str) -> "Home":
        variables = {"OVS_RUNDIR": str(LABS / id / "ovs")}
        return cls(LABS / id / "instances", "", f"sfc-{id}-", f"sfc-{id}-switches", variables)

    def sandbox(self, id: str, datapath_id: str = "") -> "Sandbox":
        """A lab has one network. Elsewhere, the switch tells two networks' instances apart."""
        if self.switches is None:
            database = os.path.realpath(os.environ.get("OVS_RUNDIR", "/run/openvswitch"))
            id = json.dumps([database, datapath_id, id])
        return Sandbox(self, tag(id))

    def sandboxes(self) -> list["Sandbox"]:
        """Return all that have files, also those that are half made."""
        paths = self.directory.glob(f"{self.file_prefix}f{'[0-9a-f]' * 12}*")
        tags = {path.stem.removeprefix(self.file_prefix) for path in paths}
        return [Sandbox(self, each) for each in sorted(tags)]

    def bridge(self, datapath_id: str) -> str:
        query = "--bare", "--columns=name", "find", "Bridge", f'datapath_id="{datapath_id}"'
        names = self.vsctl(*query).split()
        if len(names) != 1:
            which = f"the bridges {' and '.join(names)} have" if names else "no bridge has"
            raise FailedError(f"on the controller's machine, {which} the datapath id {datapath_id}")
        return names[0]

    def vsctl(self, *arguments: str) -> str:
        return linux.run("ovs-vsctl", "--timeout=60", *arguments, variables=self.variables)


def tag(key: str) -> str:
    return "f" + hashlib.sha256(key.encode()).hexdigest()[:12]


def devices(tag: str) -> tuple[str, str]:
    """Return the names of an instance's ports on its switch."""
    return f"{tag}-w", f"{tag}-e"


class Sandbox:
    def __init__(self, home: Home, tag: str) -> None:
        self._home = home
        self.namespace = home.namespace_prefix + tag
        self.devices = devices(tag)
        self._record = home.directory / (home.file_prefix + tag)
        """Names the instance, and exists only while all of it does."""
        self._files = self._record.with_suffix(".d")
        self.scratch = self._files / "scratch"
        self.program = Program(self.namespace, self._files)

    @property
    def instance(self) -> Instance | None:
        """The instance that was started here."""
        try:
            return Instance(*json.loads(self._record.read_bytes()))
        except FileNotFoundError:
            return None

    def runs(self, instance: Instance) -> bool:
        return (
            self.instance == instance._replace(owner=None)
            and (linux.NAMESPACES / self.namespace).exists()
            and not self.program.failure()
        )

    def note(self, name: str) -> str | None:
        """Return one of the `notes` that it was started with."""
        try:
            return json.loads((self._files / "notes").read_bytes()).get(name)
        except (OSError, ValueError):
            return None

    def start(
        self,
        instance: Instance,
        recipe: Recipe,
        bridge: str,
        *,
        ports: Mapping[str, int] | None = None,
        environment: Mapping[str, str] | None = None,
        notes: Mapping[str, str] | None = None,
    ) -> None:
        """Start an instance afresh. A failure leaves nothing.

        `ports` gives names and numbers to its ports. `environment` is the program's.
        """
        self.stop()
        outer = list(ports or self.devices[: len(recipe.sides)])
        try:
            self._files.mkdir()
            (self._files / "notes").write_text(json.dumps(notes or {}))
            self._make(recipe, outer)
            if recipe.run:
                self.scratch.mkdir()
                self.program.start(recipe, environment or {})
            # After the program, which may begin with `flush ruleset`.
            linux.nft(self.namespace, recipe.rules)
            changes = [word for device in outer for word in ("--", "add-port", bridge, device)]
            for device, number in (ports or {}).items():
                changes += ["--", "set", "Interface", device, f"ofport_request={number}"]
            self._home.vsctl(*changes)
            draft = self._files / "record"
            draft.write_text(json.dumps(instance[:3]))
            draft.replace(self._record)
        except (FailedError, OSError):
            with contextlib.suppress(FailedError, OSError):  # The first error says more.
                self.stop()
            raise

    def stop(self) -> None:
        """Remove whatever there is of it. If Open vSwitch does not answer, only its ports stay."""
        self._record.unlink(missing_ok=True)
        if not (self._files.exists() or (linux.NAMESPACES / self.namespace).exists()):
            return
        try:
            self._home.vsctl(
                *(w for d in self.devices for w in ("--", "--if-exists", "del-port", d))
            )
        finally:
            self._delete_cables()
            linux.remove_namespaces([self.namespace])
        shutil.rmtree(self._files, ignore_errors=True)

    def delay(self, milliseconds: float) -> None:
        """Hold each packet that leaves it for so long, in place of any earlier delay."""
        inside = linux.inside(self.namespace)
        links = json.loads(linux.run(*inside, "ip", "-json", "link", "show"))
        sides = [
            link["ifname"]
            for link in links
            if "link_netnsid" in link and (milliseconds or link.get("qdisc") == "netem")
        ]
        if sides:
            tc(self.namespace, [netem(side, milliseconds) for side in sides])

    def _make(self, recipe: Recipe, outer: Sequence[str]) -> None:
        switches, here = self._home.switches, self.namespace
        linux.run("ip", "netns", "add", here)
        # The machine's own stack sees the outer ends too, and must keep out of it.
        cables = [
            f"link add name {device} arp off type veth peer name {side} netns {here}"
            for device, side in zip(outer, recipe.sides, strict=True)
        ]
        linux.ip(switches, [*cables, *(f"link set dev {device} up" for device in outer)])
        for device in outer if switches is None else ():
            with contextlib.suppress(FileNotFoundError):  # A kernel without IPv6.
                Path(f"/proc/sys/net/ipv6/conf/{device}/disable_ipv6").write_text("1")
        if recipe.run or recipe.macs:
            # The userspace datapath does not finish offloaded checksums, nor does a program that
            # copies frames. Segmentation offload goes off with them.
            for namespace, names in (here, recipe.sides), (switches, outer):
                for name in names:
                    linux.run(*linux.inside(namespace), "ethtool", "--offload", name, "tx", "off")
        # Without a link-local address, a bridge that the program adds sends nothing of its own.
        quiet = ["net.ipv6.conf.default.addr_gen_mode=1"] if recipe.run and not recipe.macs else []
        if settings := [*recipe.sysctls, *quiet]:
            linux.run(*linux.inside(here), "sysctl", "--write", *settings)
        changes = [f"{s} address {mac}" for s, mac in zip(recipe.sides, recipe.macs, strict=False)]
        changes += [
            f"{side} {each}" for each in ("addrgenmode none", "up") for side in recipe.sides
        ]
        linux.ip(here, [*(f"link set {each}" for each in ("lo up", *changes)), *recipe.ip_commands])
        if recipe.ipv6_commands:
            linux.ip(here, recipe.ipv6_commands, "-6")

    def _delete_cables(self) -> None:
        # The kernel would remove them with the namespace, but later, and their names may be
        # needed again at once. A start that was cut short made fewer.
        with contextlib.suppress(FailedError):
            linux.ip(self._home.switches, [f"link delete {d}" for d in self.devices], "-force")
