"""A model's whole analysis, as a paper would have it."""
