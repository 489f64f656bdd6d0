"""Changes some settings in a dataset's file, and leaves the seller's other lines and comments as they are."""

from pathlib import Path

import yaml

from tabularmark.settings.models import DatasetSettings
from tabularmark.settings.reading import tidy_yaml
from tabularmark.settings.starter import dataset_file, product_file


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
