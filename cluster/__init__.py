"""Where tasks run: this process, local workers, a scheduler or a batch queue."""
