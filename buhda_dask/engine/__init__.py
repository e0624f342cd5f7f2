"""Dask: one task a block a pass, tree reductions, and the memory plan."""
