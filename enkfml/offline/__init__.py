"""The analysis of a model's restart files, or of the same as xarray Datasets."""

from enkfml.offline.analysis import Analysis, assimilate

__all__ = ["Analysis", "assimilate"]
