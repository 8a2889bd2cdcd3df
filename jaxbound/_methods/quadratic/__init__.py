"""A dense active-set solver for quadratic programmes, convex or not."""
