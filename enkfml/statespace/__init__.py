"""The whole-record solver: maximum a posteriori estimation in a state-space model."""
