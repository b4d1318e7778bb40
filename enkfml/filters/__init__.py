"""One shared cycle, and a small class for each variant."""
