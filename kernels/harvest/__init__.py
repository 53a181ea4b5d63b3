"""Harvest economics: open access, sustainable yield, and optimal steady states and paths."""
