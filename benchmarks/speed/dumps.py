"""A copy as databases and web pages write it, at any size."""

from collections.abc import Callable, Iterator
from itertools import count, islice
from pathlib import Path

Rows = Iterator[list[str]]


def _values(row: list[str]) -> str:
    return "(" + ",".join("NULL" if not c else c if c.lstrip("-").isdecimal() else f"'{c}'" for c in row) + ")"


def _mysql(names: list[str], rows: Rows) -> Iterator[str]:
    yield f"-- MySQL dump\nCREATE TABLE `flights` ({', '.join(f'`{name}` text' for name in names)});\n"
    while some := list(islice(rows, 8000)):
        yield f"INSERT INTO `flights` VALUES {','.join(map(_values, some))};\n"


def _sqlite(names: list[str], rows: Rows) -> Iterator[str]:
    yield f"BEGIN TRANSACTION;\nCREATE TABLE flights({', '.join(names)});\n"
    yield from (f"INSERT INTO flights VALUES{_values(row)};\n" for row in rows)


def _postgresql(names: list[str], rows: Rows) -> Iterator[str]:
    yield f"-- PostgreSQL database dump\nCOPY public.flights ({', '.join(names)}) FROM stdin;\n"
    yield from ("\t".join(cell or "\\N" for cell in row) + "\n" for row in rows)


def _html(names: list[str], rows: Rows) -> Iterator[str]:
    yield f"<html><body><table><tr><th>{'</th><th>'.join(names)}</th></tr>\n"
    yield from (f"<tr><td>{'</td><td>'.join(row)}</td></tr>\n" for row in rows)


def _xml(names: list[str], rows: Rows) -> Iterator[str]:
    yield "<flights>\n"
    for row in rows:
        yield "<row>" + "".join(f"<{name}>{cell}</{name}>" for name, cell in zip(names, row, strict=True)) + "</row>\n"


WRITERS: dict[str, Callable[[list[str], Rows], Iterator[str]]] = {
    "MySQL's INSERT": _mysql,
    "SQLite's INSERT": _sqlite,
    "PostgreSQL's COPY": _postgresql,
    "HTML": _html,
    "XML": _xml,
}


def write_dump(copy: Path, kind: str, size: int, path: Path) -> Path:
    """The copy's rows, and then the same flights in other years, until there are `size` bytes."""
    header, *lines = copy.read_text().splitlines()
    years = (line if not turn else f"{3000 + turn}{line[4:]}" for turn in count() for line in lines)
    with path.open("w") as file:
        for text in WRITERS[kind](header.split(","), (line.split(",") for line in years)):
            if (size := size - file.write(text)) <= 0:
                break
    return path
