"""The paper's watermark: one mark for one owner, on a DataFrame."""

from tabularmark_core.paper.detection import Detection, detect
from tabularmark_core.paper.embedding import Watermark, embed
from tabularmark_core.paper.removal import removal_cost

__all__ = ["Detection", "Watermark", "detect", "embed", "removal_cost"]
