"""Observations, inputs, times, grids, priors, tables and the archive format."""
