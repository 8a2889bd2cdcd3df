"""Engines, which run any method: as a kernel, in XLA's loops, or from the host."""
