"""Other processes: a pool on this machine, and Dask."""
