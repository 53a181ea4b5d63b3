"""Optimal harvests over a finite horizon."""
