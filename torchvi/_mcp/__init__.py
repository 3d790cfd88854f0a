"""A game as one mixed complementarity problem: its unknowns, scenarios, risk and map."""
