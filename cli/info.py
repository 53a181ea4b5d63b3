"""ecosweep info STORE"""

import argparse
import sys
import textwrap
from dataclasses import asdict
from typing import Any

import numpy as np

from ..errors import InputError
from ..models.results.tables import aligned
from ..models.spelling import listed
from ..storage.contents import Contents, contents_of
from ..storage.metadata import FORMAT_KEY
from ..storage.space import in_units
from ..storage.store import Store, reaching
from ..storage.summary import describe, summarize
from ..storage.verifying import Damage, verify
from .arguments import print_json

_WIDTH = 98  # beside the titles


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("store", metavar="STORE", help="a path or an fsspec URL")
    parser.add_argument("--json", action="store_true", help="print JSON")
    parser.add_argument(
        "--verify", action="store_true", help="check every checksum, and mark damaged chunks for the next run to redo"
    )


def run(args: argparse.Namespace) -> int:
    store = Store.open(args.store)
    damage = verify(store) if args.verify else None
    if damage is not None and damage.files:
        print(_damage_report(store, damage), file=sys.stderr)
    try:
        contents = contents_of(args.store)
        summary = summarize(contents)
    except InputError:
        if damage is None or not damage.files:
            raise
        return 1  # the report above has said why
    with reaching(store.folder, "read"):
        facts = _facts(contents) | {"bytes": store.folder.size()}
    if args.json:
        print_json(asdict(summary) | facts | ({} if damage is None else {"damaged": damage.files}))
    else:
        print(_table(facts), describe(summary), sep="\n\n")
        if damage is not None:
            print(
                f"Verified: {len(damage.files):,} files damaged." if damage.files else "Verified: all checksums match."
            )
    return int(damage is not None and bool(damage.files))


def _damage_report(store: Store, damage: Damage) -> str:
    advice = "Run the sweep's command again to redo them."
    if not damage.released:
        advice = "The store cannot be written, so they are not marked. Verify a writable copy, and resume that."
    lost = f"{len(damage.chunks):,} of {store.tiling.n_chunks:,} chunks"
    return f"ecosweep: {store.folder.name} has damaged files, in {lost}: {listed(damage.files, 10)}. {advice}"


def _facts(contents: Contents) -> dict[str, Any]:
    record = contents.record
    axes = {name: np.atleast_1d(contents.indexes[name]) for name in contents.varied if name in contents.indexes}
    return {
        "store": contents.name,
        "format": record[FORMAT_KEY],
        **{
            key: record.get(key)
            for key in ("model", "domain", "precision", "device", "fixed", "analyses", "provenance")
        },
        "states": contents.labels("state"),
        "outputs": contents.labels("output"),
        "varied": contents.varied,
        "axes": {name: {"size": len(values), "first": values[0], "last": values[-1]} for name, values in axes.items()},
        "sample": record["points"].get("identity"),
        "variables": {
            name: {"dims": [*contents.dims, *field.dims], "dtype": field.dtype.name}
            for name, field in contents.fields.items()
            if name not in contents.varied
        },
        "chunks": contents.tiling.n_chunks,
    }


def _settings(values: dict[str, Any]) -> str:
    return ", ".join(f"{key}={_short(value)}" for key, value in values.items() if value is not None)


def _short(value: Any) -> str:
    if isinstance(value, list):
        return f"[{listed(map(_short, value), 5)}]" if value else "[]"
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def _table(facts: dict[str, Any]) -> str:
    shared = len(facts["variables"]["status"]["dims"])
    own = {name: ",".join(variable["dims"][shared:]) for name, variable in facts["variables"].items()}
    chunks = f"{facts['chunks']:,} chunk{'s' * (facts['chunks'] != 1)}"
    rows = [
        ("store", f"{facts['store']} ({in_units(facts['bytes'])}, {chunks}, format {facts['format']})"),
        ("model", f"{facts['model']} ({facts['domain']} domain, {facts['precision']}, {facts['device']})"),
        ("states", ", ".join(facts["states"])),
        ("outputs", ", ".join(facts["outputs"])),
        *(
            ("axis", f"{k}: {a['size']:,} values from {a['first']:g} to {a['last']:g}")
            for k, a in facts["axes"].items()
        ),
        ("points", f"{', '.join(facts['varied'])} ({facts['sample']})" if facts["sample"] else ""),
        ("fixed", _settings(facts["fixed"])),
        *((name, _settings(settings) or "no settings") for name, settings in facts["analyses"].items()),
        ("variables", ", ".join(f"{name}({dims})" if dims else name for name, dims in own.items())),
    ]
    wrapper = textwrap.TextWrapper(_WIDTH, break_long_words=False, break_on_hyphens=False)
    lines = [(title * (not k), line) for title, text in rows for k, line in enumerate(wrapper.wrap(text))]
    return "\n".join(aligned(lines))
