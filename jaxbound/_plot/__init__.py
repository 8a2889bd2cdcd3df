"""What `jaxbound.plot` exports. matplotlib is imported on use."""
