"""Looking for the lowest minimum."""
