"""The cartography: projections, where regions lie on the page, and how they are coloured."""
