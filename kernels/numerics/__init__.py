"""General methods that know nothing of ecology."""
