"""The `namespace` and `lab` drivers: each instance is a network namespace of this machine."""
