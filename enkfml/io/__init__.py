"""Reads observations, writes output folders and loads checkpoints."""
