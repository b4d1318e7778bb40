"""The ensemble Kalman filters: one shared cycle, and a small class for each variant."""
