"""Reads a model from the graph of its torch operations. It knows no game and no solver.

`tracing` records the graph, and `kinks` writes its kinked functions with four primitives. `reading`
turns it into affine forms and nonlinear atoms, on which the analyses run: `ranges`,
`convexity`, `chains` and `sparsity`. `structure` gathers what they find, and decides what becomes
of each kink. `lifting`, `forking` and `branches` rewrite the graph.
"""
