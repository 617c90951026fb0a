"""CSV tables as people save them, read into a DataArray."""
