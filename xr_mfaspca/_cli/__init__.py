"""The `xr-mfaspca` command."""
