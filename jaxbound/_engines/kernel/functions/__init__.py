"""Elementary and special functions of scalars, without branches, so that they vectorise."""
