"""Tables, in files or DataFrames, read into xarray."""
