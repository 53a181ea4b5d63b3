"""How a result depends on each parameter."""
