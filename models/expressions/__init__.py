"""Expression trees: reading, rewriting, differentiating, evaluating and printing them."""
