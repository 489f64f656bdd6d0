"""Reads settings files however an editor saved them, and rewrites some settings while the other lines stay."""

import re
from collections.abc import Mapping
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
    """Returns a file's text in whatever encoding it has, without a byte-order mark or a closing Ctrl-Z."""
    try:
        text = path.read_bytes().decode(detect_encoding(path, strict=True))
    except (UnicodeError, TabularMarkError):
        raise TabularMarkError(f"{path} is not text. Save it as UTF-8.") from None
    return text.lstrip("\ufeff").rstrip("\x1a")


def _tidy_yaml(path: Path) -> str:
    """Returns the file's text with plain line ends, and with spaces where YAML takes no tab."""
    text = re.sub(r"\r\n?", "\n", read_text(path))
    text = re.sub(r"(?m)^[ \t\u00a0]+|[ \t\u00a0]+$", lambda margin: " " * len(margin[0].expandtabs(2)), text)
    return re.sub(r":[\t\u00a0]+", ": ", text)


def _value_of(node: yaml.Node, path: Path) -> Any:
    """Returns a YAML node as lists, dictionaries and texts, without the settings that are left empty.

    Every scalar stays text, so that a column called `no` or `007` keeps its name. The models convert the rest.
    """
    if isinstance(node, yaml.SequenceNode):
        return [_value_of(item, path) for item in node.value]
    if isinstance(node, yaml.ScalarNode):
        if node.style is not None:  # it is quoted
            return node.value
        text = re.sub("^[\u201c\u2018](.*)[\u201d\u2019]$", r"\1", node.value.strip())  # a word processor's quotes
        return None if text in ("", "~", "null") else text
    values = {}
    for key, value in node.value:
        name = str(_value_of(key, path))
        if name in values:
            raise TabularMarkError(f'{path}, line {key.start_mark.line + 1}: "{name}" is set twice. Remove one.')
        values[name] = _value_of(value, path)
    return {name: value for name, value in values.items() if value is not None}


def load(model: type[Model], path: Path) -> Model:
    """Reads a YAML file of settings, and checks them against the model."""
    try:
        node = yaml.compose(_tidy_yaml(path), yaml.SafeLoader)
    except yaml.YAMLError as error:
        line = 1
        if isinstance(error, yaml.MarkedYAMLError) and error.problem_mark:
            line = error.problem_mark.line + 1
        raise TabularMarkError(f"{path}, line {line}: this is not YAML. Check its quotes and indentation.") from None
    values = _value_of(node, path) if node else None
    if values and not isinstance(values, dict):
        raise TabularMarkError(f"{path} must hold lines of the form `name: value`.")
    return validated(model, values or {}, str(path))


def _described(fault: Mapping[str, Any]) -> str:
    """Returns one of Pydantic's errors as the setting's name and what is wrong with it."""
    setting = ".".join(map(str, fault["loc"]))
    if fault["type"] == "extra_forbidden":
        return f"`{setting}`: there is no such setting"
    return f"`{setting}`: {fault['msg'].split('error, ')[-1]}"


def validated(model: type[Model], values: dict[str, Any], origin: str) -> Model:
    """Returns the values as the model. An error starts with `origin`, and quotes no value, as it may be a password."""
    for name in values:
        if name not in model.model_fields:
            raise TabularMarkError(f'{origin}: there is no setting "{name}"{suggestion(name, model.model_fields)}')
    try:
        return model(**values)
    except ValidationError as error:
        faults = [_described(fault) for fault in error.errors()]
    except TabularMarkError as error:
        faults = [str(error).rstrip(".")]
    raise TabularMarkError(f"{origin}: {'; '.join(faults)}.")


def _last_line(node: yaml.Node) -> int:
    """Returns the index of the last line of a value. YAML's own end of a block lies past the comments after it."""
    if isinstance(node, yaml.CollectionNode) and not node.flow_style:
        last_item = node.value[-1]
        return _last_line(last_item[1] if isinstance(node, yaml.MappingNode) else last_item)
    line: int = node.end_mark.line
    return line - 1 if node.end_mark.column == 0 else line


def _lines_by_setting(text: str) -> dict[str, slice]:
    """Returns the lines on which each setting stands, or none for a file that is written as JSON."""
    root = yaml.compose(text, yaml.SafeLoader)
    if not isinstance(root, yaml.MappingNode) or root.flow_style:
        return {}
    return {key.value: slice(key.start_mark.line, _last_line(value) + 1) for key, value in root.value}


def rewritten(path: Path, before: DatasetSettings, after: DatasetSettings) -> str:
    """Returns the file's text with the settings that differ written anew. One that it lacks goes at its end."""
    text = _tidy_yaml(path)
    fresh_text = product_file(after) if after.tables else dataset_file(after)
    places = _lines_by_setting(text)
    if not places:
        return fresh_text
    lines = text.split("\n")
    fresh_lines = fresh_text.split("\n")
    fresh_places = _lines_by_setting(fresh_text)
    # Unlike ==, repr tells when only the order of a dictionary has changed.
    changed = [
        name for name in DatasetSettings.model_fields if repr(getattr(before, name)) != repr(getattr(after, name))
    ]
    end = slice(len(lines), len(lines))
    # From the bottom up, so that the places above stay right.
    for name in sorted(changed, key=lambda name: -places.get(name, end).start):
        entry = fresh_lines[fresh_places[name]] if name in fresh_places else []
        if name in places:
            lines[places[name]] = entry
        else:
            lines[end] = [*entry, ""]
    return "\n".join(lines)
