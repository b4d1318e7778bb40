"""Analyses for a model that runs elsewhere, on its restart files or on xarray objects."""
