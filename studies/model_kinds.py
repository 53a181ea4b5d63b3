"""Which analyses apply to a model."""

from ..analyses.stability.batch import check_has_equilibria
from ..errors import InputError
from ..models.parsed import ParsedModel


def has_equilibria(model: ParsedModel) -> bool:
    try:
        check_has_equilibria(model)
    except InputError:
        return False
    return True


def has_pulses(model: ParsedModel) -> bool:
    return bool(model.pulses)
