"""Conserved totals, counters and clocks, and the smaller model that is left without them."""
