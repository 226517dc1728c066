"""The solver. `pipeline.py` is the whole of it in outline, and `routes.py` chooses how a pair is searched."""

from .pipeline import optimise

__all__ = ["optimise"]
