"""Traffic between a lab's hosts, and a witness of the instances that each packet met."""

import contextlib
import ctypes
import socket
import struct
import threading
import time
from itertools import pairwise
from typing import NamedTuple

from mininet_scenarios import instances, system
from tests.support.waiting import wait_for

_EVERY_PROTOCOL = socket.htons(0x0003)
_SO_RCVBUFFORCE = 33
_IPV4, _IPV6 = b"\x08\x00", b"\x86\xdd"
_LIBC = ctypes.CDLL(None)
_LINK_ADDRESS = struct.Struct("4xi2xB9x")
"""The device's index and the packet's type, in a `sockaddr_ll`."""
FAMILIES = {4: socket.AF_INET, 6: socket.AF_INET6}


class _Listener:
    """Hands what a socket receives to `_heard`, on a thread, within a `with` block."""

    def _listen(self, receiver):
        self._closing = threading.Event()
        self._receiver = receiver
        receiver.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 1 << 27)
        receiver.settimeout(0.05)
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def _read(self):
        while not self._closing.is_set():
            with contextlib.suppress(TimeoutError):
                self._heard(*self._receive())
        self._receiver.setblocking(False)
        with contextlib.suppress(BlockingIOError):
            while True:
                self._heard(*self._receive())

    def _receive(self):
        return self._receiver.recvfrom(2048)

    def __exit__(self, *_):
        self._closing.set()
        self._reader.join()
        self._receiver.close()


class Stream(_Listener):
    """Numbered UDP packets from one node's host to another's, for as long as the block lasts.

    On entry it waits for the first packet to arrive, and on exit for the last. Then `lost` holds
    the numbers that never came.
    """

    def __init__(self, lab, source, destination, port=6000, *, per_second=100, version=4):
        self._lab, self._ends, self._version = lab, (source, destination), version
        self._target = lab.address(destination, version), port
        self._pause = 1 / per_second
        self._stopping = threading.Event()
        self.sent = 0
        self.arrivals = {}
        """When each number arrived."""

    def __enter__(self):
        self._sender, receiver = (
            self._lab.udp_socket(n, FAMILIES[self._version]) for n in self._ends
        )
        receiver.bind(self._target)
        self._listen(receiver)
        self._writer = threading.Thread(target=self._write, daemon=True)
        self._writer.start()
        try:
            self.await_flow()
        except BaseException as error:
            self.__exit__(type(error))
            raise
        return self

    def __exit__(self, failure, *_):
        self._stopping.set()
        self._writer.join()
        if failure is None:
            system.wait_until(lambda: self.sent - 1 in self.arrivals, 5)
        self._sender.close()
        super().__exit__()

    def await_flow(self, packets=5):
        """Wait until some packets sent from now on have arrived."""
        first = self.sent + 1
        wait_for(
            lambda: sum(n in self.arrivals for n in range(first, self.sent)) >= packets,
            what=f"packets from {self._ends[0]} to {self._ends[1]}",
            every=0.01,
        )

    @property
    def lost(self):
        return [number for number in range(self.sent) if number not in self.arrivals]

    def longest_gap(self, since=0):
        """Return the longest silence in seconds, from one packet's number onward."""
        times = sorted(when for number, when in self.arrivals.copy().items() if number >= since)
        return max(after - before for before, after in pairwise(times))

    def _write(self):
        while not self._stopping.wait(self._pause):
            self._sender.sendto(struct.pack("!Q", self.sent), self._target)
            self.sent += 1

    def _heard(self, data, _):
        self.arrivals[struct.unpack("!Q", data)[0]] = time.monotonic()


class Journey(NamedTuple):
    """A packet that reached a host, with the instances that it came out of on the way."""

    source: str
    destination: str
    protocol: int
    ports: tuple[int, int]
    instances: tuple[str, ...]
    functions: tuple[str, ...]
    sides: frozenset[str]
    """`e` for packets that crossed instances forward, and `w` for those in reverse."""


class Witness(_Listener):
    """Captures on every switch port at once, and follows each IP packet from host to host."""

    def __init__(self, lab):
        self._folder = lab.folder
        self._hosts = {h["port"]["device"]: h["node"] for h in lab.folder.setup["wiring"]["hosts"]}
        self._exits = {}
        for appliance in lab.folder.setup["wiring"]["appliances"]:
            self._note(
                instances.stand_in(appliance), [port["device"] for port in appliance["ports"]]
            )
        self._names, self._noted_at = {}, 0
        self._under_way = {}
        self.journeys = []

    def __enter__(self):
        with system.entered(self._folder.fabric):
            self._listen(socket.socket(socket.AF_PACKET, socket.SOCK_RAW, _EVERY_PROTOCOL))
        return self

    def _receive(self):
        """Return a frame, and its device's name and direction.

        Python's `recvfrom` asks for the name as it reads. On a busy machine the device may be gone
        by then, and the packet would seem to have skipped that instance.
        """
        self._receiver.recv(1, socket.MSG_PEEK)
        frame, address = map(ctypes.create_string_buffer, (2048, _LINK_ADDRESS.size))
        room = ctypes.byref(ctypes.c_int(len(address)))
        size = _LIBC.recvfrom(self._receiver.fileno(), frame, len(frame), 0, address, room)
        index, kind = _LINK_ADDRESS.unpack(address)
        if index not in self._names or time.monotonic() > self._noted_at + 0.1:
            self._note_devices()
        return frame[:size], (self._names.setdefault(index, ""), kind == socket.PACKET_OUTGOING)

    def _note_devices(self):
        with system.entered(self._folder.fabric):
            self._names |= dict(socket.if_nameindex())
        self._note_instances()
        self._noted_at = time.monotonic()

    def _note_instances(self):
        for instance in instances.running(self._folder):
            self._note(instance, instances.devices(instance.id))

    def _heard(self, frame, address):
        device, leaving = address
        if (packet := _identity(frame)) is None:
            return
        if device in self._hosts and not leaving:
            self._under_way.setdefault(packet, []).append((self._hosts[device], []))
        elif not (copies := self._under_way.get(packet)):
            return
        elif device in self._hosts:
            source, met = copies[-1]
            alone = len(copies) == 1  # Identical packets, such as repeats, cannot be told apart.
            if alone:
                self.journeys.append(self._journey(source, self._hosts[device], packet, met))
        elif not leaving and (device in self._exits or device.endswith(("-w", "-e"))):
            copies[-1][1].append(self._exit(device))

    def _exit(self, device):
        """Return the instance and the side that a device leads to."""
        if device not in self._exits:
            self._note_instances()
        return self._exits[device]

    def _note(self, instance, devices):
        self._exits |= {d: (instance, side) for d, side in zip(devices, "we", strict=False)}

    @staticmethod
    def _journey(source, destination, packet, met):
        protocol, _, payload = packet
        return Journey(
            source,
            destination,
            protocol,
            struct.unpack("!HH", payload[:4]),
            tuple(instance.id for instance, _ in met),
            tuple(instance.function for instance, _ in met),
            frozenset(side for _, side in met),
        )


def _identity(frame):
    """Return what stays the same in an IP packet all the way. Neighbour discovery has none."""
    kind, packet = frame[12:14], frame[14:]
    if kind == _IPV4:
        return packet[9], packet[4:6] + packet[12:20], packet[20:100]
    if kind == _IPV6 and not (packet[6] == socket.IPPROTO_ICMPV6 and packet[40] > 129):
        return packet[6], packet[8:40], packet[40:120]
    return None


def arrives(lab, source, destination, port=6000, *, wait=0.5):
    """Tell whether any of a few UDP packets gets through within `wait` seconds."""
    target = lab.address(destination), port
    with lab.udp_socket(source) as sender, lab.udp_socket(destination) as receiver:
        receiver.bind(target)
        receiver.settimeout(0.1)
        for _ in range(round(wait / 0.1)):
            sender.sendto(b"anyone?", target)
            with contextlib.suppress(TimeoutError):
                return bool(receiver.recv(64))
    return False


def injected(lab, source, destination, tags=(), *, port=6001, claimed_source=None):
    """Send raw UDP frames, one for each stack of VLAN ids, and count those the far host gets.

    No ARP is needed, and the far host's capture sees a frame whatever tags are left on it.
    """
    hosts = lab.summary["hosts"]
    macs = b"".join(bytes.fromhex(hosts[n]["mac"].replace(":", "")) for n in (destination, source))
    addresses = [lab.address(claimed_source or source), lab.address(destination)]
    mark = b"injected %d" % time.monotonic_ns()
    udp = struct.pack("!HHHH", port, port, 8 + len(mark), 0) + mark
    header = struct.pack("!BBHIBBH", 0x45, 0, 20 + len(udp), 0, 64, socket.IPPROTO_UDP, 0)
    header += b"".join(map(socket.inet_aton, addresses))
    checksum = -sum(struct.unpack("!10H", header)) % 0xFFFF
    packet = header[:10] + struct.pack("!H", checksum) + header[12:] + udp
    raw = socket.AF_PACKET, socket.SOCK_RAW, _EVERY_PROTOCOL
    with lab.socket(source, *raw) as sender, lab.socket(destination, *raw) as receiver:
        sender.bind(("eth0", 0))
        for stack in tags or [()]:
            sender.send(
                macs + b"".join(struct.pack("!HH", 0x8100, v) for v in stack) + _IPV4 + packet
            )
        receiver.settimeout(0.5)
        count = 0
        with contextlib.suppress(TimeoutError):
            while True:
                count += mark in receiver.recv(2048)
        return count
