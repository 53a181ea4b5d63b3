"""`ecosweep.study`"""

import json
import os
import re
import sys
import textwrap
import time
import traceback
import warnings
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import suppress
from pathlib import Path
from typing import Any, TypedDict, cast

from ...analyses.options import keywords_checked
from ...analyses.ranges import sample_range
from ...analyses.text import Result
from ...cluster.cores import available_cores
from ...cluster.stopping import sigterm_interrupts
from ...errors import InputError
from ...models.expressions.tree import names_in
from ...models.files.loading import ModelSource, catalogue, read_model
from ...models.files.toml_reader import model_from_text
from ...models.parsed import ParsedModel
from ...models.values import finite_number, whole_number
from ...sweeps.progress import interactive
from .content import DONE, PARTLY_DONE, Markup, Setting, StudyFigure, StudySection, sentence
from .page import files_of, page_html, write_files
from .runner import FAILED, NOT_APPLICABLE, OUT_OF_TIME, NoResultError, Runner
from .sections.diagrams import choice_section, delay_section, diagrams_section
from .sections.equilibria import equilibria_section, model_section
from .sections.harvest import harvest_section
from .sections.maps import map_section
from .sections.regimes import basins_section, regimes_section
from .sections.sensitivities import sensitivity_section

TIME_LIMIT = 120.0
MOST_WORKERS = 6  # by default: each holds its own JAX, and a study has few computations that can run at once
CACHE = "cache"
_SECTIONS: dict[str, tuple[str, Callable[[Setting, StudySection], None]]] = {
    "model": ("The model", model_section),
    "equilibria": ("Equilibria and their stability", equilibria_section),
    "parameters": ("What is varied", choice_section),
    "bifurcations": ("Bifurcations", diagrams_section),
    "map": ("Two parameters at once", map_section),
    "regimes": ("Time series and phase portraits", regimes_section),
    "basins": ("Basins of attraction", basins_section),
    "delay": ("The critical delay", delay_section),
    "harvest": ("Harvesting", harvest_section),
    "sensitivity": ("Sensitivity", sensitivity_section),
}


class Study(TypedDict):
    """What study.json holds. A result that a model does not have is empty."""

    model: str
    parameters: dict[str, float]
    vary: dict[str, dict[str, Any]]
    analyze: dict[str, Any]
    formulas: dict[str, Any]
    bifurcations: dict[str, dict[str, Any]]
    curves: dict[str, Any]
    regimes: list[dict[str, Any]]
    sensitivity: dict[str, Any]
    optimize: dict[str, dict[str, Any]]
    figures: list[dict[str, str]]
    tables: list[dict[str, str]]
    sections: dict[str, dict[str, Any]]


class StudyResult(Result):
    def _lines(self) -> Iterator[str]:

        for number, section in enumerate(self["sections"].values(), 1):
            yield f"{number}. {section['title']}" + f" ({section['status']})" * (section["status"] == PARTLY_DONE)
            yield from textwrap.wrap(" ".join(section["findings"]), 116, initial_indent="   ", subsequent_indent="   ")


@keywords_checked
def study(
    model: ModelSource,
    output: str | os.PathLike[str],
    *,
    vary: Mapping[str, Any] | None = None,
    time_limit: float = TIME_LIMIT,
    workers: int | None = None,
    progress: bool | None = None,
) -> Study:
    """Analyse a model as a paper would, and write the page, the figures and the tables into a folder.

    What has been computed stays in the folder, so a study that was stopped goes on when it is called again.

    Parameters
    ----------
    model : Model, str or path
        A model, its name in the catalogue, or its file.
    output : path
        The folder. It gets ``index.html``, ``study.json``, ``figures`` and ``tables``.
    vary : dict, optional
        Parameters with their ranges, as ``(low, high)`` or ``(low, high, "log")``. Each gets a diagram, and the first
        two get the map. By default the controls and the parameters that matter most are chosen.
    time_limit : float
        The seconds that any one computation may take. One that takes longer is left out, and its section says so.
    workers : int, optional
        How many computations run at once. The default is one for each core, up to six.
    progress : bool, optional
        Whether to say what is being computed. By default it is said on a terminal and in a notebook.

    Returns
    -------
    dict
        What ``study.json`` holds: the results of `analyze`, `bifurcations`, `sensitivity` and `optimize`, the lists of
        ``figures`` and ``tables`` with their commands, and the status and the findings of all ``sections``.

    Examples
    --------
    >>> import ecosweep as es
    >>> found = es.study("toxic-reserve", "study", vary={"E": (0, 6)}, time_limit=0.01)
    >>> found["sections"]["model"]["status"], found["sections"]["map"]["status"]
    ('done', 'does not apply')
    """
    parsed, folder, began = read_model(model), Path(output).absolute(), time.monotonic()
    given = _given_ranges(parsed, vary)
    if not 0 < finite_number(time_limit, "time_limit") < 1e6:
        raise InputError(f"time_limit is {time_limit:g} seconds. Give a positive one below a million.")
    if workers is not None and whole_number(workers, "workers") < 1:
        raise InputError(f"workers is {workers}. Give 1 or more.")
    source = _prepare(folder, parsed)
    shown = interactive() if progress is None else progress

    def tell(text: str) -> None:
        if shown:
            sys.stderr.write(f"{time.monotonic() - began:4.0f} s  {text}\n")
            sys.stderr.flush()

    defaults = model_from_text(parsed.text, parsed.name)
    usual = {**defaults.parameters, **defaults.initial}
    changed = {name: value for name, value in {**parsed.parameters, **parsed.initial}.items() if value != usual[name]}
    runner = Runner(parsed, folder / CACHE, workers or min(available_cores(), MOST_WORKERS), time_limit, tell)
    setting, sections = (
        Setting(parsed, source, changed, given, runner),
        [StudySection(k, t) for k, (t, _) in _SECTIONS.items()],
    )
    with sigterm_interrupts(), ThreadPoolExecutor(len(sections)) as writers:
        try:
            for number, written in enumerate(as_completed(writers.submit(_write, setting, s) for s in sections), 1):
                section = _finished(written.result(), folder)
                tell(f"[{number}/{len(sections)}] {section.title}: {section.status}")
        finally:
            runner.close()

    content = _content(parsed, sections)
    _remove_outdated(folder, content)
    (folder / "study.json").write_text(json.dumps(content, indent=1, allow_nan=False), encoding="utf-8")
    (folder / "index.html").write_text(page_html(parsed, sections, folder), encoding="utf-8")
    if short := [s.title for s in sections if s.status not in (DONE, NOT_APPLICABLE)]:
        warnings.warn(f"these sections are not complete, and the page says why: {'; '.join(short)}.", stacklevel=3)
    return cast(Study, StudyResult(content))


def _given_ranges(model: ParsedModel, vary: Mapping[str, Any] | None) -> dict[str, dict[str, Any]]:
    if not isinstance(vary or {}, Mapping):
        raise InputError("vary takes a dict of parameters and their ranges, as {'E': (0, 6)}.")
    given, used = {}, names_in([*model.rates, *(tree for pulse in model.pulses for tree in pulse.trees)])
    for key, spec in (vary or {}).items():
        name, span = model.settable(key), sample_range(spec, f"--vary {key}")
        if name not in model.parameters or name not in used:
            raise InputError(
                f"--vary {key}: the equations of {model.name} hold no parameter '{name}'. Name one that they do."
            )
        if name in given:
            raise InputError(f"--vary names '{name}' twice. Give it once.")
        for end in span[:2]:
            model.with_values({name: end})  # refuses a negative delay
        given[name] = {"low": min(span[:2]), "high": max(span[:2]), "log": span.log, "reason": "It was asked for."}
    return given


def _prepare(folder: Path, model: ParsedModel) -> str:
    """Makes the folders and keeps a copy of the model. Returns what the commands call it."""
    if (folder / "index.html").exists() and not (folder / "study.json").exists():
        raise InputError(f"{folder} holds an index.html that is no study's. Choose another folder.")
    known, name = catalogue().get(model.name), re.sub(r"^-|[^\w.-]", "_", model.name) or "model"
    try:
        for part in (CACHE, "figures", "tables"):
            (folder / part).mkdir(parents=True, exist_ok=True)
        if known is not None and known.read_text(encoding="utf-8") == model.text:
            return model.name
        (folder / "model").mkdir(exist_ok=True)
        (folder / "model" / f"{name}.toml").write_text(model.text, encoding="utf-8")
    except OSError as error:
        raise InputError(f"cannot write into {folder}: {error.strerror}. Choose another folder.") from None
    return f"model/{name}.toml"


def _fault(section: StudySection, what: str, error: Exception, folder: Path) -> None:
    with open(folder / "log.txt", "a", encoding="utf-8") as log:
        traceback.print_exception(error, file=log)
    section.status = FAILED
    section.notes.append(f"{what} failed: {type(error).__name__}: {error}. See {CACHE}/log.txt.")


def _write(setting: Setting, section: StudySection) -> StudySection:
    try:
        _SECTIONS[section.key][1](setting, section)
    except NoResultError as error:
        section.status = error.outcome
        (section.notes if section.findings else section.findings).append(
            sentence(f"This section {error.outcome}: {error}")
        )
    except Exception as error:  # the other sections go on
        _fault(section, "This section", error, setting.runner.folder)
    return section


def _finished(section: StudySection, folder: Path) -> StudySection:
    """With its files written. Figures are drawn in one thread, as matplotlib's settings are shared."""
    for item in list(section.items):
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", module="matplotlib")
                write_files(item, folder)
        except OSError:
            raise
        except Exception as error:
            section.items.remove(item)
            _fault(section, f"Writing {', '.join(files_of(item).values())}", error, folder / CACHE)
    section.findings = [finding.strip() for finding in section.findings if finding.strip()]
    if section.status in (OUT_OF_TIME, FAILED) and section.items:
        section.status = PARTLY_DONE
    if not section.items:
        section.proved, section.evidence = [], []
        section.status = NOT_APPLICABLE if section.status == DONE else section.status
    if not section.findings:
        section.findings = [section.notes.pop(0) if section.notes else "Nothing was found."]
    return section


def _content(model: ParsedModel, sections: list[StudySection]) -> dict[str, Any]:
    content: dict[str, Any] = {key: {} for key in Study.__annotations__}
    content |= {"model": model.name, "parameters": dict(model.parameters), "regimes": [], "figures": [], "tables": []}
    for section in sections:
        for key, value in section.results.items():
            content[key] = content[key] | value if isinstance(value, Mapping) else value
        for item in (item for item in section.items if not isinstance(item, Markup)):
            entry = {"name": item.name, "section": section.key, "caption": item.caption, "command": item.command}
            content["figures" if isinstance(item, StudyFigure) else "tables"].append(entry | files_of(item))
        keys = ("title", "status", "findings", "proved", "evidence", "notes")
        content["sections"][section.key] = {key: getattr(section, key) for key in keys}
    return json.loads(json.dumps(content), parse_constant=lambda _: None)  # JSON has no NaN


def _remove_outdated(folder: Path, content: Mapping[str, Any]) -> None:
    """The figures and tables that an earlier study in this folder wrote, and this one does not."""

    def written(study: Mapping[str, Any]) -> set[Path]:
        endings = {"figures": ("pdf", "png"), "tables": ("csv", "tex")}
        return {folder / k / Path(entry[end]).name for k in endings for entry in study[k] for end in endings[k]}

    with suppress(OSError, ValueError, LookupError, TypeError):
        for path in written(json.loads((folder / "study.json").read_text(encoding="utf-8"))) - written(content):
            path.unlink(missing_ok=True)
