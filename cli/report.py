"""ecosweep report STORE -o report.html"""

import argparse
from pathlib import Path

from ..errors import InputError
from ..storage.space import in_units
from ..studies.report.page import report_html
from .arguments import check_writable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("store", metavar="STORE", help="a path or an fsspec URL")
    parser.add_argument("-o", "--output", metavar="FILE", required=True, help="the .html file to write")


def run(args: argparse.Namespace) -> int:
    path = Path(args.output)
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"cannot write {path}: a report is a web page. End its name with .html.")
    check_writable(path)
    size = path.write_bytes(report_html(args.store).encode())
    print(f"{path}: {in_units(size)}")
    return 0
