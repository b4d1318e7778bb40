"""Dynamics: known, learnable, or the user's own."""
