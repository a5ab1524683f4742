"""Work on a Dask cluster. Only `connection` may be imported without the extra."""
