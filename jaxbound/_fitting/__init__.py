"""Fitting models to data, and the uncertainty of a fit."""
