"""Ready models: their formulas, their natural bounds, and the search for a start."""
