"""Seeded models in the field's usual forms. A form fixes the equations, and a draw gives them values and units."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

GROWTHS = ("logistic", "allee", "theta")
FEEDINGS = ("holling1", "holling2", "holling3", "beddington", "ivlev", "ratio")
HARVESTS = ("constant", "proportional", "saturating")
TIME = "time"


class Quantity(NamedTuple):
    """A parameter or a start: its range in units that make the model of order one, and its dimension."""

    low: float
    high: float
    dimension: dict[str, int]


@dataclass
class Form:
    words: list[str] = field(default_factory=list)
    terms: dict[str, list[str]] = field(default_factory=dict)  # the signed terms of each state's rate
    quantities: dict[str, Quantity] = field(default_factory=dict)
    weights: dict[str, str] = field(default_factory=dict)  # of the conserved total, if there is one
    seasonal: bool = False

    @property
    def states(self) -> list[str]:
        return list(self.terms)

    def declare(self, name: str, low: float, high: float, **dimension: int) -> str:
        self.quantities[name] = Quantity(low, high, dimension)
        return name

    def text(self, values: dict[str, float], reverse: bool = False) -> str:
        """The model's file, with its states in their order or the reverse."""
        states = self.states[:: -1 if reverse else 1]
        lines = ["[equations]", *(f'{x} = "{" ".join(self.terms[x]).removeprefix("+ ")}"' for x in states)]
        lines += ["[parameters]", *(f"{name} = {value!r}" for name, value in values.items() if name not in states)]
        return "\n".join([*lines, "[initial]", *(f"{x} = {values[x]!r}" for x in states), ""])


def random_form(number: int) -> Form:
    """The numbers go through the sizes, growths, feedings and harvests in turn, so that a short run meets them all."""
    rng, form = np.random.default_rng([number, 0]), Form()
    closed, species = number % 5 == 3, [f"x{k + 1}" for k in range((2, 3, 2, 2, 4, 2, 3)[number % 7])]
    for state in [*species, *["N"] * closed]:
        form.terms[state] = []
        form.declare(state, 0.1, 2, **{state: 1})
    if closed:
        form.words.append("closed")
        form.weights = {"N": "1"} | {x: form.declare(f"Q{x[1:]}", 0.5, 2, N=1, **{x: -1}) for x in species}

    _add_growth(form, species[0], GROWTHS[number % 3])
    for k, eater in enumerate(species[1:], 1):
        feeding = FEEDINGS[(number + (k - 1) * int(rng.integers(1, 6))) % 6]
        _add_feeding(form, species[k - 1 if rng.random() < 0.7 else 0], eater, feeding)
        _add_loss(form, eater, f"{form.declare(f'd{eater[1:]}', 0.003, 0.5, time=-1)}*{eater}")
    form.seasonal = number % 4 == 2
    _add_harvest(form, str(rng.choice(species)), HARVESTS[(number // 2 + 1) % 3])
    return form


def _add_loss(form: Form, state: str, flow: str) -> None:
    """In a closed system, what a species loses returns to the nutrient."""
    form.terms[state].append(f"- {flow}")
    if form.weights:
        form.terms["N"].append(f"+ {form.weights[state]}*{flow}")


def _add_growth(form: Form, x: str, growth: str) -> None:
    form.declare("r", 0.2, 5, time=-1)
    if form.weights:
        uptake = f"r*{x}*N/({form.declare('K', 0.1, 3, N=1)} + N)"
        form.terms[x].append(f"+ {uptake}")
        form.terms["N"].append(f"- {form.weights[x]}*{uptake}")
        return _add_loss(form, x, f"{form.declare('d1', 0.01, 0.3, time=-1)}*{x}")
    form.words.append(growth)
    form.declare("K", 1, 30, **{x: 1})
    if growth == "logistic":
        form.terms[x] += [f"+ r*{x}", f"- r*{x}^2/K"]
    elif growth == "theta":
        form.terms[x] += [f"+ r*{x}", f"- r*{x}*({x}/K)^{form.declare('theta', 0.3, 3)}"]
    else:
        form.declare("A", 0.01, 0.3, **{x: 1})
        form.terms[x] += [f"+ r*{x}^2/K*(1 + A/K)", f"- r*{x}^3/K^2", f"- r*{x}*A/K"]


def _add_feeding(form: Form, x: str, y: str, feeding: str) -> None:
    k = y[1:]
    form.words.append(f"{y} eats {x} by {feeding}")
    most = form.declare(f"a{k}", 0.2, 5, time=-1, **{x: 1, y: -1})
    half = form.declare(f"h{k}", 0.1, 3, **{x: 1}) if feeding != "ratio" else ""
    rival = form.declare(f"w{k}", 0.05, 2, **{x: 1, y: -1}) if feeding in ("beddington", "ratio") else ""
    response = {
        "holling1": f"{x}/{half}",
        "holling2": f"{x}/({half} + {x})",
        "holling3": f"{x}^2/({half}^2 + {x}^2)",
        "beddington": f"{x}/({half} + {x} + {rival}*{y})",
        "ivlev": f"(1 - exp(-{x}/{half}))",
        "ratio": f"{x}/({x} + {rival}*{y})",
    }[feeding]
    eaten, share = f"{most}*{y}*{response}", f"e{k}"
    form.terms[x].append(f"- {eaten}")
    if form.weights:
        form.declare(share, 0.1, 0.9)
        form.terms[y].append(f"+ {share}*{form.weights[x]}/{form.weights[y]}*{eaten}")
        form.terms["N"].append(f"+ (1 - {share})*{form.weights[x]}*{eaten}")
    else:
        form.terms[y].append(f"+ {form.declare(share, 0.03, 0.9, **{y: 1, x: -1})}*{eaten}")


def _add_harvest(form: Form, x: str, harvest: str) -> None:
    form.words.append(f"{'seasonal ' * form.seasonal}{harvest} harvest of {x}")
    if harvest == "proportional":
        flow = f"{form.declare('E', 0.003, 0.5, time=-1)}*{x}"
    else:
        flow = form.declare("E", 0.00001, 0.1, time=-1, **{x: 1})
        flow += f"*{x}/({form.declare('s', 0.05, 1, **{x: 1})} + {x})" if harvest == "saturating" else ""
    if form.seasonal:
        flow += f"*(1 + {form.declare('swing', 0.2, 1)}*sin(2*pi*t/{form.declare('year', 1, 20, time=1)}))"
    _add_loss(form, x, flow)


class Draw(NamedTuple):
    values: dict[str, float]  # of order one
    units: dict[str, float]  # how many of the other units make one, for each state and for time
    in_other_units: dict[str, float]


def random_draw(form: Form, number: int, draw: int) -> Draw:
    """In the other units, states lie between 1e-6 and 1e9, and the unit of time changes by up to 1e3 either way."""
    rng = np.random.default_rng([number, 1, draw])
    values = {name: float(np.exp(rng.uniform(*np.log(q[:2])))) for name, q in form.quantities.items()}
    units = {x: float(10 ** rng.uniform(-6, 9)) for x in form.states} | {TIME: float(10 ** rng.uniform(-3, 3))}
    converted = {
        name: value * float(np.prod([units[key] ** power for key, power in q.dimension.items()]))
        for (name, value), q in zip(values.items(), form.quantities.values(), strict=True)
    }
    return Draw(values, units, converted)
