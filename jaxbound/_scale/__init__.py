"""Many solves at once: from many starts, or over many rows in chunks or through Dask."""
