"""The Numba back end, and the sequential kernels that all back ends share. Importing it imports Numba.

A kernel is ordinary Python over typed pointers and records (`pointers.py`) and vectors (`simd.py`). Under
NUMBA_DISABLE_JIT it runs as such, slowly, with every index checked.
"""
