"""The operators and functions of the expression language."""

# The functions that occur as a node's `op`, with the number of their operands.
FUNCTIONS: dict[str, int] = {
    **dict.fromkeys(("exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "cbrt", "erf"), 1),
    **dict.fromkeys(("sin", "cos", "tan", "asin", "acos", "atan"), 1),
    **dict.fromkeys(("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"), 1),
    **dict.fromkeys(("abs", "sign", "heaviside", "floor", "ceil"), 1),
    **dict.fromkeys(("atan2", "min", "max", "mod"), 2),
    **dict.fromkeys(("clip", "where"), 3),
}

# Other spellings, which the parser turns into the operation on the right.
ALIASES: dict[str, str] = {
    "ln": "log",
    "pow": "pow",
    "minimum": "min",
    "maximum": "max",
    **{"arc" + op[1:]: op for op in ("asin", "acos", "atan", "atan2", "asinh", "acosh", "atanh")},
}

# What other languages call a function, with the way to write it here.
FOREIGN: dict[str, str] = {
    **dict.fromkeys(("ifelse", "if_else", "if", "iif", "ite", "piecewise", "select"), "where(condition, a, b)"),
    **dict.fromkeys(("heav", "step", "unitstep"), "heaviside(x)"),
    **{"pmin": "min(a, b)", "pmax": "max(a, b)", "fmod": "mod(a, b)", "rem": "mod(a, b)", "power": "a^b"},
    **{"round": "floor(x + 0.5)", "ceiling": "ceil(x)", "fabs": "abs(x)", "sgn": "sign(x)"},
    **dict.fromkeys(("delay", "lag", "lagvalue"), "x(t - tau)"),
    **dict.fromkeys(("dirac", "diracdelta", "impulse", "pulse"), "a [pulses.NAME] section"),
    **dict.fromkeys(("interp", "interp1", "approx", "approxfun", "lookup"), "a [data.NAME] section, and then NAME(t)"),
}
RANDOM = frozenset(("rand", "randn", "ran", "random", "rnorm", "runif", "normal", "uniform", "noise", "wiener", "dw"))

COMPARISONS: dict[str, str] = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
CONDITIONS = frozenset((*COMPARISONS, "and", "or", "not"))

# The operations whose value or slope can jump.
PIECEWISE = CONDITIONS | {"abs", "sign", "heaviside", "floor", "ceil", "min", "max", "mod", "clip", "where"}

RESERVED = frozenset(("t", "pi", "and", "or", "not"))
