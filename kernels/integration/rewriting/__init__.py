"""Rewrites a model's trees into those that the solver steps: switches, sliding, pulses and logarithms."""
