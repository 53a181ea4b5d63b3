"""One spelling for each name, and the nearest match for a misspelt one."""

import re
import unicodedata
from collections.abc import Collection, Iterable
from difflib import SequenceMatcher

from .limits import MAX_NAME_LENGTH

SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻⁽⁾ⁿⁱᵃᵇᶜᵈᵉᶠᵍʰʲᵏˡᵐᵒᵖʳˢᵗᵘᵛʷˣʸᶻᵅᵝᵞᵟᶿ"
_LEAST_LIKENESS = 0.5  # lets two-letter names, which are common here, differ in one letter
_GREEK = re.compile("[Α-Ωα-ω]")


def plain_name(word: str) -> str:
    """The name without stray spaces and typographic variants: `k₁` is `k1`, and the micro sign is `μ`."""
    pieces = re.split(f"([{SUPERSCRIPTS}])", word.strip())
    return "".join(piece if i % 2 else unicodedata.normalize("NFKC", piece) for i, piece in enumerate(pieces))


def spelt_out(word: str) -> str:
    """The word in lower case, with Greek letters written as their English names and no underscores."""
    latin = _GREEK.sub(lambda letter: unicodedata.name(letter[0], "?").split()[-1], plain_name(word))
    return latin.lower().replace("lamda", "lambda").replace("_", "")


def nearest(word: str, known: Iterable[str], least: float = _LEAST_LIKENESS) -> str | None:
    """The known word most like this one, if its likeness (from 0 to 1) is at least `least`."""
    wanted = spelt_out(word[:MAX_NAME_LENGTH])
    matcher = SequenceMatcher(b=wanted)
    best, best_score = None, (least, -1.0)
    for candidate in known:
        matcher.set_seq1(spelt_out(candidate))
        if matcher.real_quick_ratio() >= best_score[0] and matcher.quick_ratio() >= best_score[0]:
            score = (matcher.ratio(), matcher.quick_ratio() + (candidate[:1] == word[:1]))
            if score > best_score:
                best, best_score = candidate, score
    return best


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence to append to a message, or nothing if no known word is near."""
    match = nearest(word, known)
    return f" Did you mean '{match}'?" if match else ""


def as_product(word: str, known: Collection[str]) -> str | None:
    """The word as the shortest product of known names, such as q1*E1*x for q1E1x."""
    ways: dict[int, list[str]] = {0: []}
    for end in range(1, len(word) + 1):
        if found := [[*way, word[start:end]] for start, way in ways.items() if word[start:end] in known]:
            ways[end] = min(found, key=len)
    return "*".join(ways[len(word)]) if len(ways.get(len(word), ())) > 1 else None


def listed(words: Iterable[str], most: int = 30) -> str:
    """The words separated by commas, cut short if there are very many."""
    words = list(words)
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" if len(words) > most else "") or "none"
