"""What is composed of sweeps and figures."""
