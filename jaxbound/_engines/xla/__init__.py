"""Solves as ordinary JAX operations, for any device and any objective."""
