"""Tracing, compiling and launching kernels."""
