"""Selecting and exporting stored points."""
