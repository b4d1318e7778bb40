"""The analysis of the filters that repeat the forecast while they minimise a cost."""
