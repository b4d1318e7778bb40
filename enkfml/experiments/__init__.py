"""Twin experiments, sweeps and the paper's figures."""
