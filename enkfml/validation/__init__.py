"""Forecasts of unseen values, the simple methods that they must beat, and the verdict."""
