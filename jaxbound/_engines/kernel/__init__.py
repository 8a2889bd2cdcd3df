"""A small compiler from the jaxpr of one problem to machine code for many; see docs/kernels.md."""
