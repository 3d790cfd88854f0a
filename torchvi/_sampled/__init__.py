"""The paper's oracle: a game placed on a device, with its draws, its sampled map and its projection."""
