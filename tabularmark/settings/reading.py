"""Reads settings files however an editor saved them."""

import re
from pathlib import Path
from typing import Any, TypeVar

import yaml
from pydantic import BaseModel, ValidationError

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
