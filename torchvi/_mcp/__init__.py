"""A game as one mixed complementarity problem: its unknowns, its scenarios, its risk and its map."""
