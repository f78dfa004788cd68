"""What a backtest predicts of its periods before it sees them, and how that holds up."""

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from .._model.parts.measurements import Values
from .._model.problem import Problem
from .._numerics.simd.lanes import WIDTH
from .._numerics.state import Path
from .._support.memory import check_memory
from .breaches import TESTS, breach_tests, shortfall_test, traffic_light
from .follower import Follower
from .risk import tail_of

_BLOCKS = 16  # of paths, for each draw
_ONE_STEP, _SUMMED = ("time", "probability"), ("time", "horizon", "probability")


class Predictions:
    """Of the `problem`'s periods from `first` on. A loss is minus the sum of the main series."""

    def __init__(
        self,
        problem: Problem,
        first: int,
        horizons: np.ndarray,
        levels: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        self._measurement, self._levels, self._rng = problem.measurement, levels, rng
        self._has_variance = "volatility" in problem.dynamics.reports
        self._horizons, self._spans = horizons, np.append(1, horizons)
        shape = (len(problem.data) - first, len(self._spans))
        size = 8 * shape[0] * shape[1] * (5 + 3 * len(levels))
        check_memory(size, f"{len(horizons):,} horizons", "Use fewer of them.")
        # A loss runs from the last price before its periods, and is known only at a fresh one.
        recent = slice(first + 1 - self._spans.max(), None)
        losses, stale = -problem.series.iloc[recent], problem.stale[recent]
        moves = losses.mask(stale, 0.0)
        sums = [losses, *(moves.rolling(span).sum().mask(stale) for span in horizons)]
        self._losses = pd.concat(sums, axis=1).to_numpy()[-shape[0] :]
        self._limits, self._shortfalls = np.full((2, *shape, len(levels)), np.nan)
        self._places = np.full(shape, np.nan)  # the predicted chance of a greater loss
        self._means: dict[str, np.ndarray] = defaultdict(lambda: np.full(shape, np.nan))

    def add(self, at: int, follower: Follower) -> None:
        """The follower stands just before the new period `at`, or at a fitted one if negative."""
        reach = int(self._spans.max())
        size = 8 * _BLOCKS * WIDTH * len(follower.living) * len(self._spans)
        check_memory(4 * size, f"{len(self._horizons):,} horizons", "Use fewer, or fewer draws.")
        losses, means = [], defaultdict(list)
        for draw in follower.living:
            path, p = follower.ahead(draw, _BLOCKS, reach)
            drawn = self._measurement.draw(path, p, self._rng)
            losses.append(-drawn.cumsum(axis=1)[:, self._spans - 1])
            if len(self._horizons):
                for name, values in self._expectations(path.part(np.s_[:, self._spans - 1]), p):
                    means[name].append(values)
        ends, paths = at + self._spans - 1, np.concatenate(losses).T
        for column in np.flatnonzero((ends >= 0) & (ends < len(self._losses))):
            cell, sound = (ends[column], column), paths[column][~np.isnan(paths[column])]
            self._limits[cell], self._shortfalls[cell] = tail_of(sound, self._levels)
            if len(sound) and not np.isnan(self._losses[cell]):
                self._places[cell] = np.mean(sound > self._losses[cell])
            for name, by_draw in means.items():
                self._means[name][cell] = pd.Series([x[column] for x in by_draw]).mean()

    def _expectations(self, path: Path, p: Values) -> list[tuple[str, np.ndarray]]:
        """By horizon. Like the filter, it gives exploded paths no weight."""
        alive = np.isfinite(path.V)
        values = {"variance": path.variance} if self._has_variance else {"V": path.V}
        with np.errstate(all="ignore"):
            for channel in self._measurement.channels:
                values |= channel.expectations(path, p)
            return [(n, x.sum(axis=0, where=alive) / alive.sum(axis=0)) for n, x in values.items()]

    def judged(self) -> dict[str, Any]:
        """The variables of the backtest's result."""
        breach = self._losses[..., None] > self._limits
        tests = [self._tests(breach[:, column], column) for column in range(len(self._spans))]
        found: dict[str, Any] = {
            "quantile": (_ONE_STEP, -self._limits[:, 0]),
            "breach": (_ONE_STEP, breach[:, 0]),
            **{name: ("probability", values) for name, values in tests[0].items()},
            **{f"predicted_{n}": (_SUMMED[:2], x[:, 1:]) for n, x in self._means.items()},
        }
        if not self._measurement.moves_price:
            return found
        found["expected_shortfall"] = (_ONE_STEP, self._shortfalls[:, 0])
        if len(self._horizons):
            found |= {
                "summed_loss": (_SUMMED[:2], self._losses[:, 1:]),
                "summed_value_at_risk": (_SUMMED, self._limits[:, 1:]),
                "summed_expected_shortfall": (_SUMMED, self._shortfalls[:, 1:]),
                "summed_breach": (_SUMMED, breach[:, 1:]),
                **{f"summed_{n}": (_SUMMED[1:], [one[n] for one in tests[1:]]) for n in tests[0]},
            }
        return found

    def _tests(self, breach: np.ndarray, column: int) -> dict[str, np.ndarray]:
        """By probability. The tests take only sums that do not overlap, and so are independent."""
        observed, span = ~np.isnan(self._losses[:, column]), self._spans[column]
        apart = slice(span - 1, None, span)
        p_values = [
            (
                *breach_tests(one[apart], observed[apart], level),
                shortfall_test(self._places[apart, column], level),
            )
            for one, level in zip(breach.T, self._levels, strict=True)
        ]
        table = np.transpose(p_values) + (0.0 if observed[apart].any() else np.nan)
        names = [*TESTS, "shortfall_p_value"][: None if self._measurement.moves_price else -1]
        rate = breach.sum(axis=0) / (observed.sum() or np.nan)
        pairs = zip(breach.T, self._levels, strict=True)
        lights = np.array(
            [traffic_light(one[apart], observed[apart], level) for one, level in pairs]
        )
        return {
            "breach_rate": rate,
            "traffic_light": lights,
            **dict(zip(names, table, strict=False)),
        }
