"""Reading and writing model files and tables."""
