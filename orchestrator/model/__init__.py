"""Networks, chains and placements, the ledger of what is left, and the verifier."""
