"""Reads a model from the graph of its torch operations. It knows no game and no solver.

`tracing` records the graph, and `kinks` writes its kinked functions with four primitives. `reading`
turns it into affine forms and nonlinear atoms, on which the analyses run: `ranges`, `dependence`,
`convexity`, `chains` and `sparsity`. `treatments` decides what becomes of each kink, and `lifting`,
`forking` and `branches` rewrite the graph.
"""
