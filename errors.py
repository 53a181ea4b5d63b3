"""The errors that ecosweep raises. A numerical failure is not one of them: it is a point's status."""


class InputError(ValueError):
    """Bad input or a refused request. The message names the place, the cause and what to do."""


class ClusterError(OSError):
    """The run cannot go on, though the request was sound. What was computed stays in the store."""
