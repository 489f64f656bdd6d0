"""Renders the HTML templates. Everything that goes into them is escaped."""

from functools import cache

from jinja2 import Environment, PackageLoader, StrictUndefined

from tabularmark.vault.audit import timestamp


def readable_time(seconds: float) -> str:
    return timestamp(seconds).replace("T", " ").replace("Z", " UTC")


@cache
def _environment() -> Environment:
    loader = PackageLoader("tabularmark.reports")
    environment = Environment(
        loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["thousands"] = "{:,}".format
    environment.filters["percent"] = "{:.0%}".format
    environment.filters["time"] = readable_time
    return environment


def render(template: str, **values: object) -> bytes:
    return _environment().get_template(template).render(**values).encode()
