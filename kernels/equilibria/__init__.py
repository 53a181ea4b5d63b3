"""Every equilibrium of a batch of parameter sets. `roots.search` ties the parts together."""
