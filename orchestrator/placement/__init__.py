"""Where chains run: the one-chain search, the allocators, the ILPs and the planners."""
