"""Is this point a minimum? One wrapper decides that for every method; see docs/verification.md."""
