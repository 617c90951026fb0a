"""The bottom layer: mathematics on plain arrays, with no labels and no xarray."""
