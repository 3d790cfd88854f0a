"""From players' costs to the map F."""
