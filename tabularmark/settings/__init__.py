"""The settings of a workspace and of its datasets."""

from tabularmark.settings.files import load, read_text, validated
from tabularmark.settings.models import Access, DatasetSettings, S3Settings, Settings
from tabularmark.settings.names import check_name, day_of, of_product, printable, product_of, table_of, without_secret
from tabularmark.settings.schedule import Schedule

__all__ = [
    "Access",
    "DatasetSettings",
    "S3Settings",
    "Schedule",
    "Settings",
    "check_name",
    "day_of",
    "load",
    "of_product",
    "printable",
    "product_of",
    "read_text",
    "table_of",
    "validated",
    "without_secret",
]
