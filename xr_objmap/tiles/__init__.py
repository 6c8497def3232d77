"""The plan of a map, the work of its tiles, and the dask graph that joins them."""
