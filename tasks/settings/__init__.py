"""The settings of a workspace and of its datasets."""

from tasks.settings.models import DatasetSettings, S3Settings, Schedule, Settings
from tasks.settings.names import check_name, printable
from tasks.settings.reading import load, read_text, validated

__all__ = [
    "DatasetSettings",
    "S3Settings",
    "Schedule",
    "Settings",
    "check_name",
    "load",
    "printable",
    "read_text",
    "validated",
]
