"""The sections of a study. Each asks for computations, and words what they found."""
