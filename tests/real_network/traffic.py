"""TCP between two hosts, as a program for the hosts themselves.

usage: traffic.py listen PORT... | traffic.py send ADDRESS PORT
"""

import random
import select
import socket
import sys

DATA = random.Random(0).randbytes(200_000)


def listen(*ports):
    options = {"family": socket.AF_INET6, "dualstack_ipv6": True}
    servers = [socket.create_server(("", int(port)), **options) for port in ports]
    print("listening", flush=True)
    while True:
        for server in select.select(servers, [], [])[0]:
            with server.accept()[0] as connection:
                connection.sendall(connection.makefile("rb").read())


def send(address, port):
    with socket.create_connection((address, int(port)), timeout=3) as connection:
        connection.settimeout(30)
        connection.sendall(DATA)
        connection.shutdown(socket.SHUT_WR)
        assert connection.makefile("rb").read() == DATA


if __name__ == "__main__":
    {"listen": listen, "send": send}[sys.argv[1]](*sys.argv[2:])
