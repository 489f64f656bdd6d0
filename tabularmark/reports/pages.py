"""Renders the HTML templates. Everything that goes into them is escaped."""

import re
from functools import cache

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape

from tabularmark.vault.audit import timestamp


def readable_time(seconds: float) -> str:
    """Returns a Unix time as, for example, "1970-01-01 00:00:00 UTC"."""
    return timestamp(seconds).replace("T", " ").replace("Z", " UTC")


def _with_code(text: str) -> Markup:
    """Returns a message as HTML, with what stands between backticks as code."""
    return Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", escape(text)))


@cache
def _environment() -> Environment:
    loader = PackageLoader("tabularmark.reports")
    environment = Environment(
        loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["thousands"] = "{:,}".format
    environment.filters["percent"] = "{:.0%}".format
    environment.filters["with_code"] = _with_code
    environment.filters["time"] = readable_time
    return environment


def render(template: str, **values: object) -> bytes:
    """Returns a page of the `templates` folder, filled in with these values, as UTF-8."""
    return _environment().get_template(template).render(**values).encode()
