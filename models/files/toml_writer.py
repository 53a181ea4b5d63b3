"""Writes model files, for models that come from somewhere else."""

import json
from collections import Counter
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from itertools import count
from typing import Any

from ..expressions.printer import show, show_number
from ..expressions.tree import Node, walk
from ..limits import MAX_NESTING

# A level of a tree costs the parser up to two levels of nesting: one for the operand, one for its brackets.
_DEEPEST_WRITTEN = MAX_NESTING // 3
_LONGEST_INTEGER = 15  # digits; TOML's integers end at 2^63


def model_text(sections: Mapping[str, Any], taken: Container[str], named: Mapping[str, Node] | None = None) -> str:
    """A model file with these keys and tables, whose values are text, numbers, lists or trees.

    The trees in `named` become definitions. So do the parts that would otherwise be written many times or nested
    too deeply, under names that are not in `taken`.
    """
    named = dict(named or {})
    roots = list(_trees_in([named, sections]))
    labels = {node: label for label, node in reversed(named.items()) if node.args}
    fresh = (label for i in count(1) if (label := f"term{i}") not in taken)
    for node in _parts_to_name(roots, labels):
        labels[node] = next(fresh)
        named[labels[node]] = node

    lines = [f"{key} = {_value(value, labels)}" for key, value in sections.items() if isinstance(value, str)]
    for title, table in sections.items():
        if isinstance(table, Mapping):
            lines += _tables(title, table, labels)
        if title == "equations" and named:
            lines += ["", "[definitions]"]
            lines += [f"{_key(label)} = {_value(show(node, named=labels), {})}" for label, node in named.items()]
    return "\n".join(lines).lstrip() + "\n"


def _trees_in(values: Iterable[Any]) -> Iterator[Node]:
    for value in values:
        if isinstance(value, Node):
            yield value
        elif isinstance(value, Mapping | list | tuple):
            yield from _trees_in(value.values() if isinstance(value, Mapping) else value)


def _parts_to_name(roots: Sequence[Node], labels: Container[Node]) -> Iterator[Node]:
    nodes = walk(roots)
    uses = Counter([*roots, *(arg for node in nodes for arg in node.args)])
    depth: dict[Node, int] = {}
    for node in nodes:
        depths = [depth[arg] for arg in node.args]
        if node.op in ("add", "sub") and node.args[0].op in ("add", "sub") and depths[0]:
            depths[0] -= 1  # a long sum is read by a loop
        depth[node] = 0 if node in labels or not node.args else 1 + max(depths)
        compound = any(depth[arg] for arg in node.args)
        if depth[node] > _DEEPEST_WRITTEN or (depth[node] and compound and uses[node] > 1):
            depth[node] = 0
            yield node


def _tables(title: str, table: Mapping[str, Any], labels: Mapping[Node, str]) -> Iterable[str]:
    inner = {key: value for key, value in table.items() if isinstance(value, Mapping)}
    if len(inner) < len(table) or (not table and "." in title):
        yield from ("", f"[{title}]")
        yield from (f"{_key(key)} = {_value(value, labels)}" for key, value in table.items() if key not in inner)
    for key, value in inner.items():
        yield from _tables(f"{title}.{_key(key)}", value, labels)


def _key(key: str) -> str:
    return key if key.isascii() and key.replace("_", "").isalnum() else _value(key, {})


def _value(value: Any, labels: Mapping[Node, str]) -> str:
    if isinstance(value, Node):
        value = labels.get(value) or show(value, named=labels)
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    if isinstance(value, list | tuple):
        return f"[{', '.join(_value(item, labels) for item in value)}]"
    text = show_number(value)
    return text if len(text) <= _LONGEST_INTEGER else repr(float(value))
