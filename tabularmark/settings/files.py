"""Reads settings files however an editor saved them.

Changes some settings in a dataset's file, and leaves the seller's other lines and comments as they are.
"""

import re
from pathlib import Path
from typing import Any, TypeVar

import yaml
from pydantic import BaseModel, ValidationError

from tabularmark.settings.models import DatasetSettings
from tabularmark.settings.starter import dataset_file, product_file
from tabularmark_core.errors import TabularMarkError, suggestion
from tabularmark_core.tables.text import detect_encoding

Model = TypeVar("Model", bound=BaseModel)


def read_text(path: Path) -> str:
    try:
        text = path.read_bytes().decode(detect_encoding(path, strict=True))
    except (UnicodeError, TabularMarkError):
        raise TabularMarkError(f"{path} is not text. Save it as UTF-8.") from None
    return text.lstrip("\ufeff").rstrip("\x1a")


def _plain(node: yaml.Node, path: Path) -> Any:
    """Every scalar stays text, so that a column called `no` or `007` keeps its name. The models convert the rest."""
    if isinstance(node, yaml.SequenceNode):
        return [_plain(item, path) for item in node.value]
    if isinstance(node, yaml.ScalarNode):
        if node.style is not None:
            return node.value
        text = re.sub("^[\u201c\u2018](.*)[\u201d\u2019]$", r"\1", node.value.strip())  # a word processor's quotes
        return None if text in ("", "~", "null") else text
    values = {}
    for key, value in node.value:
        if (name := str(_plain(key, path))) in values:
            raise TabularMarkError(f'{path}, line {key.start_mark.line + 1}: "{name}" is set twice. Remove one.')
        values[name] = _plain(value, path)
    return {name: value for name, value in values.items() if value is not None}


def tidy_yaml(path: Path) -> str:
    """Returns the file's text with plain line ends, and with spaces where YAML takes no tab."""
    text = re.sub(r"\r\n?", "\n", read_text(path))
    text = re.sub(r"(?m)^[ \t\u00a0]+|[ \t\u00a0]+$", lambda s: " " * len(s[0].expandtabs(2)), text)
    return re.sub(r":[\t\u00a0]+", ": ", text)


def load(model: type[Model], path: Path) -> Model:
    try:
        node = yaml.compose(tidy_yaml(path), yaml.SafeLoader)
    except yaml.YAMLError as error:
        line = error.problem_mark.line + 1 if isinstance(error, yaml.MarkedYAMLError) and error.problem_mark else 1
        raise TabularMarkError(f"{path}, line {line}: this is not YAML. Check its quotes and indentation.") from None
    values = (_plain(node, path) if node else None) or {}
    if not isinstance(values, dict):
        raise TabularMarkError(f"{path} must hold lines of the form `name: value`.")
    return validated(model, values, str(path))


def validated(model: type[Model], values: dict[str, Any], origin: str) -> Model:
    """Errors name the setting and never its value, which may be a password."""
    for name in values.keys() - model.model_fields.keys():
        raise TabularMarkError(f'{origin}: there is no setting "{name}"{suggestion(name, model.model_fields)}')
    try:
        return model(**values)
    except ValidationError as error:
        faults = [
            f"`{'.'.join(map(str, fault['loc']))}`: "
            + ("there is no such setting" if fault["type"] == "extra_forbidden" else fault["msg"].split("error, ")[-1])
            for fault in error.errors()
        ]
    except TabularMarkError as error:
        faults = [str(error).rstrip(".")]
    raise TabularMarkError(f"{origin}: {'; '.join(faults)}.")


def _last_line(node: yaml.Node) -> int:
    """A block's own end lies past the comments that follow it."""
    if not isinstance(node, yaml.CollectionNode) or node.flow_style:
        return int(node.end_mark.line - (node.end_mark.column == 0))
    last = node.value[-1]
    return _last_line(last[1] if isinstance(node, yaml.MappingNode) else last)


def _lines_by_setting(text: str) -> dict[str, slice]:
    """Returns none for a file that is written as JSON."""
    root = yaml.compose(text, yaml.SafeLoader)
    entries = root.value if isinstance(root, yaml.MappingNode) and not root.flow_style else []
    return {key.value: slice(key.start_mark.line, _last_line(value) + 1) for key, value in entries}


def rewritten(path: Path, before: DatasetSettings, after: DatasetSettings) -> str:
    """Returns the file's text with the settings that differ. One that it lacks goes at its end."""
    text, fresh = tidy_yaml(path), (product_file if after.tables else dataset_file)(after)
    if not _lines_by_setting(text):
        return fresh
    lines, places = text.split("\n"), _lines_by_setting(text)
    fresh_lines, fresh_places = fresh.split("\n"), _lines_by_setting(fresh)
    changed = [
        name for name in DatasetSettings.model_fields if repr(getattr(before, name)) != repr(getattr(after, name))
    ]
    end = slice(len(lines), len(lines))
    for name in sorted(changed, key=lambda name: -places.get(name, end).start):
        entry = fresh_lines[fresh_places[name]] if name in fresh_places else []
        lines[places.get(name, end)] = entry if name in places else [*entry, ""]
    return "\n".join(lines)
