"""Methods that step on samples: the paper's, extragradient, training, and growing averages."""
