"""What a model may be, and how large. Each size lies well above real use, and keeps a refusal quick."""

MAX_FILE_BYTES = 4_000_000  # of a model file or a sweep file
MAX_NESTING = 100  # brackets, signs and powers inside one another; Python's own stack allows about twice that
MAX_OPERATIONS = 200_000  # in a whole model, where a definition counts once however often it is used
MAX_STATES = 1_000
MAX_NAME_LENGTH = 100
MAX_ARRAY_LENGTH = 10_000  # of an array or a sum in an .ode file

MAPS = "discrete-time maps are not supported. Write differential equations, with [pulses] for what happens once a year."
NOISE = "noise is not supported: a model is deterministic. A series that is drawn beforehand can be a [data] table."
VARIABLE_DELAYS = "variable delays are not supported. Build the delay from parameters and numbers"
