"""The regions: their labels, geometry and grids, and weights as users give them."""
