# Three sites, small enough to check by eye. The direct link from lyon to turin is the dear one.
functions:
  firewall: {rate: 1 Gbit/s, cost: 200}
  monitor: {rate: 5 Gbit/s, cost: 100}
  dpi: {rate: 1 Gbit/s, cost: 1000, cores: 2}
nodes:
  lyon: {cores: 8}
  bern: {cores: 8}
  turin: {cores: 8}
links:
  - {ends: [lyon, bern], bandwidth: 10 Gbit/s, latency: 1.2, cost: 1}
  - {ends: [bern, turin], bandwidth: 10 Gbit/s, latency: 1.1, cost: 1}
  - {ends: [lyon, turin], bandwidth: 10 Gbit/s, latency: 1.2, cost: 3}
anti_affinity:
  - [firewall, dpi]
chains:
  - id: office
    source: lyon
    destination: turin
    bandwidth: 100
    functions: [firewall, dpi, monitor]
    order: [[firewall, dpi]]
    symmetric: true
