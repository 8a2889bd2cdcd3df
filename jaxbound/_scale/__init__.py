"""Many rows of problems, in chunks or through Dask."""
