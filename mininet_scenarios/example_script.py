"""A Mininet script whose traffic from h1 to h4 crosses a firewall. Run it with `sfc mininet`."""

from mininet.net import Mininet
from mininet.topolib import TreeTopo

from mininet_scenarios.script import Orchestrator

net = Mininet(TreeTopo(depth=2), controller=None)
try:
    net.start()
    h1, h4 = net.get("h1", "h4")
    with Orchestrator(net) as sfc:
        ends = {"source": h1, "destination": h4, "symmetric": True}
        sfc.add_chain({"id": "web", **ends, "bandwidth": 10, "functions": ["firewall"]})

        _, _, status = h1.pexec(f"ping -c 1 -w 10 {h4.IP()}")
        print("ping:", "lost" if status else "answered")
        for port in 80, 23:
            # Nothing listens on h4, so it refuses a connection that gets there.
            _, error, _ = h1.pexec(f"env LC_ALL=C timeout 3 telnet {h4.IP()} {port}")
            print(f"port {port}:", "reached h4" if "refused" in error else "dropped")
finally:
    net.stop()
