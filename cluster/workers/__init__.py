"""Starting worker processes, and keeping track of them."""
