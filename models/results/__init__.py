"""The terms in which analyses report and stores are read."""
