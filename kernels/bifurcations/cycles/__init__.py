"""Cycles, stable or not, by orthogonal collocation: their branches, their bifurcations and the curves of those."""
