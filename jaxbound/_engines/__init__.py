"""Drivers, which run any method: alone, in a pool of lanes, or from the host."""
