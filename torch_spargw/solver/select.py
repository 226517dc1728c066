"""Which run is each pair's best."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..core.segments import Sizes, ranges
from ..core.tuning import DOUBTFUL, RESOLUTION
from ..kernels import Backend
from ..kernels.runs import Runs
from ..problem import Problem, Solution
from ..problem.subsets import joined
from .objective import objective


class Standings:
    """The best run so far of each pair. A later run must win by more than rounding could give it."""

    def __init__(self, backend: Backend, problem: Problem) -> None:
        self.backend, self.problem = backend, problem
        self.value = np.full(len(problem), np.inf)
        self.waves: dict[int, Runs] = {}
        self._wave, self._run = np.full((2, len(problem)), -1)

    def admit(self, runs: Runs) -> None:
        """They must be sorted by pair, and are taken in their order."""
        runs, wave = self._clarified(runs), max(self.waves, default=-1) + 1
        if (
            not wave
            and len(runs.pair) == len(self.value)
            and (len(self.value) == 1 or np.diff(runs.pair).all())
        ):
            self.value, self._wave, self._run = runs.value.copy(), 0 * runs.pair, runs.pair.copy()
            self.waves[0] = runs
            return
        counts = np.bincount(runs.pair)
        turns = ranges(0 * counts, counts)
        for turn in range(counts.max(initial=0)):
            (which,) = (turns == turn).nonzero()
            pairs, value = runs.pair[which], runs.value[which]
            wins = (value + runs.resolution[which] < self.value[pairs]) | (self._wave[pairs] < 0)
            self.value[pairs[wins]], self._wave[pairs[wins]] = value[wins], wave
            self._run[pairs[wins]] = which[wins]
        self.waves[wave] = runs
        if len(self.problem) > 1:  # a lone pair keeps its other runs, which a coarse level hands on
            self.waves = {k: self.waves[k] for k in np.unique(self._wave).tolist() if k >= 0}

    def _clarified(self, runs: Runs) -> Runs:
        """Near zero, or beside an outlier, a kernel's rounding could hide which run is best."""
        (which,) = (~(runs.resolution <= DOUBTFUL * np.abs(runs.value))).nonzero()
        if not len(which):
            return runs
        value, resolution = runs.value.copy(), runs.resolution.copy()
        for part in np.split(which, len(which) if self.problem.large else 1):  # kernels take one large pair
            some, found = self.problem.take(runs.pair[part]), runs.solution(self.problem, part)
            value[part] = np.fmin(objective(self.backend, some, found).cpu().numpy(), np.inf)
        resolution[which] = RESOLUTION * np.abs(value[which])
        return replace(runs, value=value, resolution=resolution)

    def solution(self, pairs: Sizes | None = None) -> Solution:
        """The best, for all pairs or for `problem.take(pairs)`."""
        if pairs is None and len(self.waves) == 1:
            return next(iter(self.waves.values())).solution(self.problem, self._run)
        pairs = np.arange(len(self.problem)) if pairs is None else pairs
        subsets = {k: mine for k in self.waves if len(mine := (self._wave[pairs] == k).nonzero()[0])}
        parts = [self.waves[k].solution(self.problem, self._run[pairs[mine]]) for k, mine in subsets.items()]
        return parts[0] if len(parts) == 1 else joined(self.problem.take(pairs), [*subsets.values()], parts)
