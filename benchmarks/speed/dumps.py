"""Writes a copy as databases and web pages do, at any size."""

from collections.abc import Callable, Iterator
from itertools import count, islice
from pathlib import Path

_ROWS_IN_AN_INSERT = 8000

Rows = Iterator[list[str]]


def _literal(cell: str) -> str:
    if not cell:
        return "NULL"
    if cell.lstrip("-").isdecimal():
        return cell
    return f"'{cell}'"


def _values(row: list[str]) -> str:
    return "(" + ",".join(map(_literal, row)) + ")"


def _mysql(names: list[str], rows: Rows) -> Iterator[str]:
    yield f"-- MySQL dump\nCREATE TABLE `flights` ({', '.join(f'`{name}` text' for name in names)});\n"
    while batch := list(islice(rows, _ROWS_IN_AN_INSERT)):
        yield f"INSERT INTO `flights` VALUES {','.join(map(_values, batch))};\n"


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


def _in_ever_more_years(lines: list[str]) -> Rows:
    """Yields the cells of the flights, and then those of the same flights in the years from 3001 on."""
    for line in lines:
        yield line.split(",")
    for year in count(3001):
        for line in lines:
            yield [str(year), *line.split(",")[1:]]


def write_dump(copy: Path, kind: str, size: int, path: Path) -> Path:
    """Writes the copy's rows, and then the same flights in other years, until there are `size` bytes."""
    header, *lines = copy.read_text().splitlines()
    written = 0
    with path.open("w") as file:
        for text in WRITERS[kind](header.split(","), _in_ever_more_years(lines)):
            written += file.write(text)
            if written >= size:
                break
    return path
