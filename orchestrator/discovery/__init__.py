"""The logic of `sfc discover`. Switches' events go in, and orders and a scenario come out."""
