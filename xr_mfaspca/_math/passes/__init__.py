"""Passes over one variable's values, a tile at a time, in memory or as a dask graph."""
