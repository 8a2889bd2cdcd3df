"""Functions that JAX cannot trace: black boxes, ask and tell, and the journal."""
