"""What `solve` returns."""

from .parts import Part
from .result import FIGURES, Result

__all__ = ["FIGURES", "Part", "Result"]

Result.__module__ = __name__  # pickles name a class by its module, so that name must not follow the files
