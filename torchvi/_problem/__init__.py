"""A game placed on a device: as a map with projections, and as one flat problem."""
