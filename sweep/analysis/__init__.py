"""Reading answers out of a dataset: `ds.sweep`."""
