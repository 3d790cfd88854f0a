"""The search for best responses, by the values of the costs. It needs no convexity."""
