"""The proof that a face has no roots but those listed: interval branch and prune, in the logarithms of the states."""
