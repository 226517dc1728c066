"""Seeds that several routes use. Each function gives starts for those of some pairs that it applies to."""

from .anchors import alike, copies, parts
from .surrogates import narrowed, smoothed, tempered

__all__ = ["alike", "copies", "narrowed", "parts", "smoothed", "tempered"]
