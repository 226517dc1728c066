"""The paper's Algorithms 1 to 4."""

from .iterations import PaperRoute

__all__ = ["PaperRoute"]
