"""Which devices there are, and whether a GPU gives the answers of the CPU."""
