"""What a section is made of, and what it has at hand while it is written."""

import shlex
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from ...models.expressions.printer import show_number
from ...models.parsed import ParsedModel
from ...plots.canvas import Canvas
from ...plots.labels import Labels, in_unicode
from ..model_kinds import has_equilibria
from .runner import NOT_APPLICABLE, Computed, NoResultError, Runner

DONE, PARTLY_DONE = "done", "partly done"


class Name(str):
    """In a table, a name of the model: it is typeset on the page and in LaTeX, and stays as it is in CSV."""


@dataclass(frozen=True)
class StudyFigure:
    name: str
    caption: str
    command: str
    draw: Callable[[], Figure]


@dataclass(frozen=True)
class StudyTable:
    name: str
    caption: str
    command: str
    heads: Sequence[str]
    rows: Sequence[Sequence[Any]]
    folded: bool = False  # if it is long


@dataclass(frozen=True)
class Markup:
    """Typeset formulas, with the files that hold them by their paths in the study's folder."""

    html: str
    command: str = ""
    files: Mapping[str, str] = field(default_factory=dict)


@dataclass
class StudySection:
    key: str
    title: str
    status: str = DONE
    findings: list[str] = field(default_factory=list)
    proved: list[str] = field(default_factory=list)
    evidence: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    items: list[StudyFigure | StudyTable | Markup] = field(default_factory=list)
    results: dict[str, Any] = field(default_factory=dict)  # for study.json

    def take(self, job: "Future[Computed]") -> Any:
        """Waits for the result, and notes its warnings."""
        value, said = job.result()
        self.notes += [note for note in map(sentence, said) if note not in self.notes]
        return value

    @contextmanager
    def attempt(self, part: str) -> Iterator[None]:
        """If the block has no result, the section says so and goes on."""
        try:
            yield
        except NoResultError as error:
            self.notes.append(sentence(f"{part} {error.outcome}: {error}"))
            if error.outcome != NOT_APPLICABLE:
                self.status = error.outcome


def does_not_apply(why: str) -> NoResultError:
    return NoResultError(NOT_APPLICABLE, why)


def sentence(text: str) -> str:
    first = text.partition(" ")[0]  # a name of the model keeps its case
    return (text[0].upper() + text[1:] if first.isalpha() and len(first) > 1 else text).rstrip(".") + "."


def joined(words: Iterable[str]) -> str:
    *others, last = list(words) or [""]
    return f"{', '.join(others)} and {last}" if others else last


def named(names: Iterable[str]) -> str:
    return joined(map(in_unicode, names))


def values_text(values: Mapping[str, Any], digits: int = 4) -> str:
    return ", ".join(f"{in_unicode(name)} = {value:.{digits}g}" for name, value in values.items() if value is not None)


def counted(count: int, one: str, many: str | None = None) -> str:
    return f"{count or 'no'} {one if count == 1 else many or one + 's'}"


def flags(options: Mapping[str, Any]) -> list[str]:
    """The command's words for the keywords of a function."""
    words = []
    for key, value in options.items():
        flag = key.replace("_", "-")
        if isinstance(value, Mapping):
            words += [word for name, item in value.items() for word in (f"--{flag}", f"{name}={_typed(item)}")]
        elif isinstance(value, bool):
            words.append(f"--{flag}" if value else f"--no-{flag}")
        elif value is not None:
            words += [f"--{flag}", _typed(value)]
    return words


def _typed(value: Any) -> str:
    return value if isinstance(value, str) else show_number(value)


def span_text(span: Mapping[str, Any], count: int | None = None) -> str:
    parts = [show_number(span["low"]), show_number(span["high"]), *[str(count)] * bool(count), *["log"] * span["log"]]
    return ":".join(parts)


@dataclass(frozen=True)
class Setting:
    """The model and the ranges of one study, and the means to compute."""

    model: ParsedModel
    source: str  # what a command calls the model
    changed: Mapping[str, float]  # the values that differ from its file's
    given: Mapping[str, Mapping[str, Any]]  # the user's ranges
    runner: Runner

    def command(self, name: str, *words: str, values: Mapping[str, float] | None = None, **options: Any) -> str:
        """To run in the study's folder. `options` are the keywords that were used in Python."""
        changed = {**self.changed, **(values or {})}
        if name == "run":  # which refuses to set what it varies
            changed = {key: value for key, value in changed.items() if key not in options["vary"]}
        return shlex.join(["ecosweep", name, self.source, *flags({"set": changed} | options), *words])

    def ranges(self) -> Mapping[str, Mapping[str, Any]]:
        return self.given or self.runner.submit("which parameters matter", "choose_parameters").result().value

    def analysis(self, values: Mapping[str, float] | None = None) -> "Future[Computed]":
        self.require_equilibria()
        return self.runner.submit("the equilibria", "analyze", values=values or {})

    def require_equilibria(self) -> None:
        if not has_equilibria(self.model):
            cause = "has pulses" if self.model.pulses else "depends on time" if self.model.depends_on_time else ""
            raise does_not_apply(
                f"the model {cause}, so no state stays at rest." if cause else "it has too many states."
            )

    def run_length(self, values: Mapping[str, float] | None = None) -> float:
        return self.runner.submit("the time scale", "run_length", values=values or {}).result().value

    def store(self, result: Mapping[str, str]) -> Path:
        return self.runner.folder / result["store"]

    def drawing(self, draw: Callable[..., None], *arguments: Any) -> Callable[[], Figure]:
        """For a function of plots/ that takes a canvas first."""

        def drawn() -> Figure:
            draw(canvas := Canvas(Labels.of_text(self.model.text)), *arguments)
            return canvas.figure

        return drawn
