"""Give every buyer of a table their own hidden watermark, and trace leaked copies.

Start from `Workspace`. The names in `__all__` are public; the modules of this package are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from tabularmark.errors import DeliveryError, ValidationError
from tabularmark_core.errors import RetryableError, TabularMarkError

__all__ = [
    "AddedDataset",
    "Assessment",
    "DeliveryError",
    "Finding",
    "Release",
    "RetryableError",
    "TabularMarkError",
    "ValidationError",
    "Workspace",
]

if TYPE_CHECKING:
    from tabularmark.results.datasets import AddedDataset, Assessment
    from tabularmark.results.releases import Release
    from tabularmark.workspace import Workspace
    from tabularmark_core.tracing.finding import Finding
else:

    def __getattr__(name: str) -> object:
        # pandas and SciPy take a second to import, which most commands need not pay.
        if name in __all__:
            return getattr(import_module("tabularmark.workspace"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
