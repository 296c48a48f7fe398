"""Users' own online allocators, which are named as `MODULE:FUNCTION`.

`loading` imports one. `checking` calls it with a `read_only` ledger, and verifies its answer. The
controller does both in a `process` of its own, which keeps a `replica` of the ledger.
"""
