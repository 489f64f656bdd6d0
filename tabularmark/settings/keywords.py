"""The settings that `Workspace` takes as keyword arguments, for type checkers and editors.

Their defaults and descriptions are on the fields of `DatasetSettings`.
"""

from collections.abc import Mapping, Sequence
from typing import Literal, TypedDict

from tabularmark.settings.models import CopyFormat


class TermsOfSale(TypedDict, total=False):
    """The settings that both `add_dataset` and `add_product` take."""

    newest: bool | Literal["file", "folder"]
    colluders: int
    trace_from: int
    survive_noise: str | None
    copied_from: Sequence[str]
    not_copied_from: Sequence[str]
    buyers: Sequence[str] | None
    format: CopyFormat | None
    manifest: str
    if_shrunk: Literal["warn", "refuse"]
    new_columns: Literal["hold", "deliver", "refuse"]
    if_marks_move: Literal["refuse", "deliver"]
    if_untraceable: Literal["refuse", "deliver"]
    keep_days: int | None
    schedule: Mapping[str, str] | None


class DatasetOptions(TermsOfSale, total=False):
    """The settings that `add_dataset` takes."""

    query: str | None
    follow: Sequence[str]
    withhold: str | None
    row_id: str | Sequence[str] | None
    append: bool
    samples_only: bool
