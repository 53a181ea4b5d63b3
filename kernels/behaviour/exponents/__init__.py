"""Lyapunov exponents: by tangents, by the separation of two trajectories, and for stiff models."""
