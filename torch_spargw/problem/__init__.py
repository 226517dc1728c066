"""What is to be solved: spaces, a loss and marginals; and plans for it."""

from .layout import Axis, PackedSpaces
from .plans import Plan, Solution, Support
from .problem import Problem

__all__ = ["Axis", "PackedSpaces", "Plan", "Problem", "Solution", "Support"]
