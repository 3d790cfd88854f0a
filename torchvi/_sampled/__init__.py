"""The paper's oracle: a game on a device, with its draws, its sampled map and its projection."""
