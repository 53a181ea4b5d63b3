"""Formulas derived with SymPy."""
