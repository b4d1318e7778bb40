"""All that a filter estimates as it runs: inflation, model noise, observation error, scales."""
