"""One HTML page that presents a store."""
