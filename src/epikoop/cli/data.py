"""`epikoop data PATH`: what the reader makes of a file, as CSV on stdout, with notes on stderr."""

import argparse
import io
import os
import sys
from typing import Any

from epikoop.reading.options import ReadOptions
from epikoop.reading.printed import printed_text
from epikoop.reading.source import read
from epikoop.runs.yaml_text import parse_yaml

_OF_A_FIT = ("max_delay", "streams")  # these change nothing that is printed
_FIELDS = {name: field for name, field in ReadOptions.model_fields.items() if name not in _OF_A_FIT}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("path", nargs="+", metavar="PATH", help="a file, several files, or a folder")
    for name, field in _FIELDS.items():
        parser.add_argument(f"--{name}", f"--data.{name}", metavar="VALUE", help=field.description)


def run(arguments: argparse.Namespace) -> int:
    given = {name: getattr(arguments, name) for name in _FIELDS}
    values = {name: _value(name, text) for name, text in given.items() if text is not None}
    reading = read(arguments.path, ReadOptions.parse(values, "data"))
    for warning in reading.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    for remark in reading.remarks:
        print(remark, file=sys.stderr)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")  # a legacy code page cannot hold every name
    try:
        sys.stdout.write(printed_text(reading.table, reading.per))
        sys.stdout.flush()
    except BrokenPipeError:
        # Python flushes once more on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0


def _value(name: str, text: str) -> Any:
    """A list or mapping in YAML, or else plain text. Scalars stay text: `NO` is Norway, and `01` not 1."""
    if name == "location" or not text.lstrip().startswith(("{", "[")):
        return text
    return parse_yaml(text, f"--data.{name}")
