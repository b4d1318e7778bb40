"""Files: observations in, results out, and checkpoints both ways."""
