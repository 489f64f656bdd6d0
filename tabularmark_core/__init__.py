"""Watermarks for tables. `embed` and `detect` are the method of Zheng et al., "TabularMark" (2024).

The names in `__all__` are public. The subpackages, which releases and tracing are built from, are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from tabularmark_core.errors import TabularMarkError

if TYPE_CHECKING:
    from tabularmark_core.paper import Detection, Watermark, detect, embed, removal_cost

__all__ = ["Detection", "TabularMarkError", "Watermark", "detect", "embed", "removal_cost"]


def __getattr__(name: str) -> object:
    # pandas and SciPy take a second to import, which most commands need not pay.
    if name in __all__:
        return getattr(import_module("tabularmark_core.paper"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
