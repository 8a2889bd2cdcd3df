"""The public functions: check the input, flatten it, call an engine, unflatten."""
