"""Checks over regions of the state space, on samples: invariant sets and Lyapunov functions."""
