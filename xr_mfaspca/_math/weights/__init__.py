"""Raw spatial weights, from shapes, grids or tables."""
