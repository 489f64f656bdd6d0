"""The commented settings files that `init`, `dataset add` and `product add` write.

The comments are the descriptions of the settings' fields. A setting that is left out is shown as a comment too, with
its field's example.
"""

import json
import textwrap
from collections.abc import Iterable, Mapping

from pydantic import BaseModel, SecretStr

from tabularmark.settings.models import DatasetSettings, KeySettings, ReadSettings, Settings

_LINE_WIDTH = 120

_WORKSPACE_HEADING = (
    "A TabularMark workspace. Paths start from this folder. A variable such as TABULARMARK_VAULT or "
    "TABULARMARK_S3_ENDPOINT overrides the setting of that name, and is the place for anything with a password."
)
_WORKSPACE_PLACES = ("vault", "key_file", "deliveries", "suspects", "reports")
_WORKSPACE_CHOICES = ("s3", "new_buyers_get", "alerts", "timestamps", "uploads", "parallel_runs", "dask")

# The settings that datasets and products share, after `trace_from` and `colluders`.
_TERMS_OF_SALE = (
    "survive_noise",
    "copied_from",
    "not_copied_from",
    "buyers",
    "format",
    "manifest",
    "if_shrunk",
    "new_columns",
    "if_marks_move",
    "if_untraceable",
    "keep_days",
    "schedule",
)


def _yaml(value: object) -> str:
    """Writes a value as JSON, which is YAML too, and keeps any text as text."""
    text = json.dumps(value, ensure_ascii=False)
    return "".join(character if character.isprintable() else f"\\U{ord(character):08x}" for character in text)


def _quoted(text: str) -> str:
    """Writes a text as YAML. One with double quotes in it, such as a rule, is more readable in single ones."""
    if '"' in text and text.isprintable():
        return "'" + text.replace("'", "''") + "'"
    return _yaml(text)


def _comment(text: str) -> str:
    return textwrap.fill(text, _LINE_WIDTH, initial_indent="# ", subsequent_indent="# ", break_on_hyphens=False)


def _block(name: str, lines: Iterable[str], if_empty: str) -> str:
    """Writes a setting whose value stands on indented lines below its name."""
    body = "".join(f"\n  {line}" for line in lines)
    return f"{name}:{body}" if body else f"{name}: {if_empty}"


def _left_out(model: type[BaseModel], name: str) -> str:
    """Writes a setting as a comment, with its example or else its default."""
    field = model.model_fields[name]
    return f"# {name}: {_yaml(field.examples[0] if field.examples else field.default)}"


def _described(model: type[BaseModel], name: str, entry: str, remark: str = "") -> str:
    """Puts a setting's description, and any further remark, above its entry."""
    return _comment(f"{model.model_fields[name].description} {remark}") + f"\n{entry}\n"


def _workspace_file() -> str:
    paragraphs = [_comment(_WORKSPACE_HEADING) + "\n"]
    for name in _WORKSPACE_PLACES:
        default = Settings.model_fields[name].default
        place = default.get_secret_value() if isinstance(default, SecretStr) else default
        paragraphs.append(_described(Settings, name, f"{name}: {place}"))
    for name in _WORKSPACE_CHOICES:
        paragraphs.append(_described(Settings, name, _left_out(Settings, name)))
    return "\n".join(paragraphs)


WORKSPACE = _workspace_file()


def _entry(name: str, value: object) -> str:
    """Writes one of a dataset's settings on a line, or leaves it out if it is empty or has its default."""
    is_for_nobody = name == "buyers" and value == []  # without the line, it would be for everybody
    if is_for_nobody or (value and value != DatasetSettings.model_fields[name].default):
        return f"{name}: {_yaml(value)}"
    return _left_out(DatasetSettings, name)


def _entries(settings: DatasetSettings, *names: str) -> dict[str, str]:
    values = settings.model_dump(include=set(names))
    return {name: _entry(name, values[name]) for name in names}


def _terms_of_sale(settings: DatasetSettings) -> dict[str, str]:
    return {
        "trace_from": f"trace_from: {settings.trace_from}",
        "colluders": f"colluders: {settings.colluders}",
        **_entries(settings, *_TERMS_OF_SALE),
    }


def _file(entries: Mapping[str, str], remarks: Mapping[str, str]) -> str:
    return "\n".join(_described(DatasetSettings, name, entry, remarks.get(name, "")) for name, entry in entries.items())


def _by_column(name: str, values: Mapping[str, str]) -> str:
    return _block(name, (f"{_yaml(column)}: {value}" for column, value in values.items()), "{}")


def dataset_file(settings: DatasetSettings) -> str:
    """Returns the text of a dataset's settings file."""
    columns = _by_column("columns", settings.columns) if settings.columns else _left_out(DatasetSettings, "columns")
    if settings.rules is None:
        rules = _left_out(DatasetSettings, "rules")
    else:
        rules = _block("rules", (f"- {_quoted(rule)}" for rule in settings.rules), "[]")
    entries = {
        **_entries(settings, "source", "query", "newest"),
        "columns": columns,
        **_entries(settings, "not_for_sale"),
        "marks": _by_column("marks", settings.marks),
        **_entries(settings, "follow"),
        "rules": rules,
        **_entries(settings, "withhold", "plant", "row_id", "known_by", "append", "samples_only"),
        **_terms_of_sale(settings),
        "read": _entry("read", settings.read.model_dump(exclude_defaults=True)),
    }
    return _file(entries, {"read": f"It takes {', '.join(ReadSettings.model_fields)}."})


def _section(name: str, values: Mapping[str, object]) -> list[str]:
    """Returns the lines of a table or a key: one for each value that is set, and for each item of a list or mapping."""
    lines = []
    for setting, value in values.items():
        if not value:
            continue
        if isinstance(value, dict):
            lines += [f"{setting}:", *(f"  {_yaml(key)}: {_yaml(item)}" for key, item in value.items())]
        elif isinstance(value, list):
            lines += [f"{setting}:", *(f"  - {_quoted(item)}" for item in value)]
        else:
            lines.append(f"{setting}: {_yaml(value)}")
    return _block(_quoted(name), lines, "{}").split("\n")


def product_file(settings: DatasetSettings) -> str:
    """Returns the text of a product's settings file."""
    table_lines: list[str] = []
    for name, table in settings.tables.items():
        table_lines += _section(name, table.model_dump(exclude_defaults=True))
    key_lines: list[str] = []
    for name, key in settings.keys.items():
        key_lines += _section(name, key.model_dump())
    entries = {
        **_entries(settings, "source", "newest"),
        "tables": _block("tables", table_lines, "{}"),
        "keys": _block("keys", key_lines, "{}"),
        "follow": _entry("follow", settings.follow) if settings.follow else '# follow: ["orders.total"]',
        **_terms_of_sale(settings),
    }
    remarks = {
        "source": "A product's may also be a zip or a workbook.",
        "keys": " ".join(f"`{name}`: {field.description}" for name, field in KeySettings.model_fields.items()),
        "follow": "Here they are those that change with the marks in another table.",
    }
    return _file(entries, remarks)
