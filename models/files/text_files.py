"""Reads text and TOML as editors and word processors really save them."""

import codecs
import os
import re
import tomllib
import unicodedata
import warnings
from collections.abc import Iterator
from typing import Any, BinaryIO

from ...errors import InputError
from ..expressions.tokens import DASHES, INVISIBLE
from ..limits import MAPS, MAX_FILE_BYTES
from ..values import located

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it begins with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
NEXT_GENERATION = re.compile(r"\w+?_?\s*[(\[{]\s*[tnk]\s*\+\s*1\s*[)\]}]")  # as in x(t+1) or x_{n+1}
_SNIFFED_BYTES = 4096
_TOML_PIECE = re.compile(
    r'(?P<kept>#[^\n]*|"""(?:\\.|[^\\])*?(?:"{3,5}|\Z)|\'\'\'.*?(?:\'{3,5}|\Z)|"(?:\\.|[^"\\\n])*"?|\'[^\'\n]*\'?)'
    r'|[“„”](?P<curled>[^“„”"\n]*)[”“"]|‘(?P<single>[^‘’\'\n]*)[’\']'
    r"|(?P<word>[-\w\u0300-\u036f]+)(?P<after>[^\S\n]*[=.\]])?"
    r"|(?P<odd>[^\x00-\x7f])",
    re.DOTALL,
)
# Other code pages have their alphabets where Windows-1252 has its accented letters.
_ACCENTED_KEY = re.compile(r'^[ \t"]*+([À-ÖØ-öø-ÿ]++[0-9_]*+)([ \t"]*+=)', re.MULTILINE)
_LONGEST_DOTTED_KEY = re.compile(r"""(?:\.[ \t]*(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*){50}""")


def read_bytes(path: str | os.PathLike[str], limit: int = MAX_FILE_BYTES) -> bytes:
    try:
        with open(os.path.expanduser(path), "rb") as file:
            data = b"".join(_blocks(file, limit))
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file. Check the path.") from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot be read ({cause}). Give the path of a readable file.") from None
    if len(data) > limit:
        raise InputError(
            f"{path}: the file is over the limit of {limit / 1e6:,.0f} MB. Check that it is the right one."
        )
    return data


def _blocks(file: BinaryIO, limit: int) -> Iterator[bytes]:
    """The file up to just past the limit. Its size is not asked for, since a pipe has none."""
    while limit >= 0 and (block := file.read(1 << 20)):
        limit -= len(block)
        yield block


def read_text(path: str | os.PathLike[str], limit: int = MAX_FILE_BYTES) -> str:
    """The text of a file in UTF-8, UTF-16, UTF-32 or Windows-1252, with plain line ends."""
    data = read_bytes(path, limit)
    with located(str(path)):
        text = decode(data)
    if (key := _ACCENTED_KEY.search(text)) and key[1].encode("cp1252", "replace") + key[2].encode() in data:
        warnings.warn(
            f"{path} is not in UTF-8, so it is read as Western European, with a name '{key[1]}'. "
            "If that should be a Greek or other letter, save the file in UTF-8.",
            stacklevel=2,
        )
    return text


def decode(data: bytes) -> str:
    head = data[:_SNIFFED_BYTES]
    encoding = next((encoding for mark, encoding in _MARKS if head.startswith(mark)), None)
    if encoding is None and head.count(0) > len(head) / 4:  # UTF-16 with no mark: Latin letters have a zero byte
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        # Other code pages come out with wrong letters, which does no harm in a comment or a label.
        text = None if encoding else data.decode("cp1252", errors="replace")
    if text is None or "\0" in text:
        raise InputError("this is not text in an encoding that can be recognised. Save it as plain text, in UTF-8.")
    text = text.lstrip("\ufeff").rstrip("\x1a")
    return re.sub("\r\r?\n|\r", "\n", text) if "\r" in text else text


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    text = read_text(path)
    with located(str(path)):
        return parse_toml(text)


def parse_toml(text: str) -> dict[str, Any]:
    """TOML, and also unquoted keys in any alphabet, curled quotation marks, and typographic spaces and minus signs."""
    if _LONGEST_DOTTED_KEY.search(text):  # tomllib's time and memory grow with the square of a key's length
        raise InputError("a key has 50 or more parts. Check that this is the right file.")
    try:
        return tomllib.loads(text if text.isascii() else _TOML_PIECE.sub(_standard_form, text))
    except tomllib.TOMLDecodeError as error:
        raise InputError(_explain(str(error), text)) from None
    except (RecursionError, ValueError):
        raise InputError("a value is nested too deeply, or has too many digits. Simplify it.") from None


def _standard_form(piece: re.Match[str]) -> str:
    if (inside := piece["curled"] if piece["single"] is None else piece["single"]) is not None:
        return f'"{inside}"'
    if piece["after"] and not piece["word"].isascii():
        return f'"{piece["word"]}"{piece["after"].strip()}'
    if piece["word"]:
        return "".join(" " if character.isspace() else character for character in piece[0])
    if odd := piece["odd"]:
        return "-" if odd in DASHES else "" if odd in INVISIBLE else " " if unicodedata.category(odd)[0] == "Z" else odd
    return piece[0]


def _explain(message: str, text: str) -> str:
    cause, _, place = message.rpartition(" (at ")
    lines = text.rstrip().split("\n")
    position = re.match(r"line (\d+), column (\d+)", place)
    row = min(int(position[1]), len(lines)) if position else len(lines)
    line = "".join(c if c.isprintable() else " " for c in lines[row - 1].strip()[:200])
    column = f", column {position[2]}" if position and lines[row - 1].isascii() else ""
    return f"line {row}{column}: not valid TOML ({cause[:200]}). {_advice(line, cause)}\n    {line}"


def _advice(line: str, cause: str) -> str:
    key, equals, value = (part.strip() for part in line.partition("#")[0].partition("="))
    if "overwrite" in cause or "twice" in cause or "Duplicate" in cause:
        return "This name is given twice: remove one."
    if NEXT_GENERATION.fullmatch(key):
        return f"This looks like a map, and {MAPS}"
    if rate := re.fullmatch(r"d(\w+)\s*/\s*dt|(\w+)\s*['′’]", key):
        return f'Name an equation by its state alone: {rate[1] or rate[2]} = "..."'
    if re.fullmatch(r"[-+]?\d+,\d+", value):
        return f"Write a decimal point: {key} = {value.replace(',', '.')}"
    if re.fullmatch(r"[-+]?(\.\d+|\d+\.)([eE][-+]?\d+)?", value):
        return f"Write a digit on both sides of the point: {key} = {float(value)}"
    if "\\" in value and value.startswith('"'):
        return "Put text that holds a backslash in single quotation marks."
    if equals and value and value[0] not in "[{" and not set(value) & set("\"'“”="):
        return f'Put text and expressions in quotation marks: {key} = "{value}"'
    return 'A line holds name = number, name = "text" or [section]. Check its quotation marks and brackets.'
