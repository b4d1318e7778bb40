"""Whole-record fits, the choice of terms, and the choice of a model."""
