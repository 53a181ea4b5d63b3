"""The manual's examples run, each page from top to bottom in an empty folder.

Blocks marked `sh` or `python` are run. A block whose first line is a comment with a file's name is saved as that file.
What needs a cluster or takes long is marked `console`. A block marked `text` that directly follows one that is run
shows lines of what it prints, in their order, where `...` stands for any others.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
SHOWN = re.compile(r"^```(sh|python)\n(?:(?!```).*\n)*```\n\n```text\n((?:(?!```).*\n)*)```$", re.MULTILINE)
NUMBER = re.compile(r"(-?\d+(?:\.\d+)?(?:e[-+]?\d+)?)")


def reads_as(shown, printed):
    """Whether two lines agree, but for spacing and for the last digits of their numbers."""
    ours, theirs = (NUMBER.split(" ".join(line.split())) for line in (shown, printed))
    numbers = ([float(number) for number in parts[1::2]] for parts in (ours, theirs))
    return ours[::2] == theirs[::2] and next(numbers) == pytest.approx(next(numbers), rel=1e-5, abs=1e-9)


def not_printed(shown, output):
    printed = iter(output.splitlines())
    wanted = [line for line in shown.splitlines() if line.strip() not in ("", "...")]
    return [line for line in wanted if not any(reads_as(line, other) for other in printed)]


def test_shown_output_must_agree_in_words_numbers_and_order():
    assert not_printed("x  1.000001\n...\ny 2", "x 1\nz 3\ny 2") == []
    assert all(not_printed(shown, "x 1\ny 2") for shown in ("x 1.1", "w 1", "y 2\nx 1"))


def blocks_of(page):
    return BLOCK.findall(page.read_text(encoding="utf-8"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [p for p in PAGES if {"sh", "python"} & {kind for kind, _ in blocks_of(p)}], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path):
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    scripts = {"sh": "", "python": ""}
    for kind, text in blocks_of(page):
        if kind in scripts:
            scripts[kind] += text
        elif name := re.match(r"# ([\w-]+\.\w+)\n", text):
            (tmp_path / name[1]).write_text(text, encoding="utf-8")
    shown = SHOWN.findall(page.read_text(encoding="utf-8"))
    for kind, command in (("sh", ["bash", "-euc"]), ("python", [sys.executable, "-c"])):
        done = subprocess.run([*command, scripts[kind]], cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        assert not_printed("".join(text for after, text in shown if after == kind), done.stdout) == [], done.stdout


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = BLOCK.sub("", page.read_text(encoding="utf-8"))
    targets = re.findall(r"\]\((?!https?:|#)([^)#\s]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []
