"""The families of model that `discover` chooses among."""
