"""Bifurcations of equilibria: along one parameter, over two, and as batched thresholds. `cycles` has those of cycles.

Everything here works on tables with one row a point. A row holds the states, then every parameter, then whatever
further unknowns a defining system has.
"""
