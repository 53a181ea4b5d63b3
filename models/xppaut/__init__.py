"""Converting XPPAUT's .ode files."""
