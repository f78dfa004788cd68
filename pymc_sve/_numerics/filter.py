"""The particle filter as Python sees it: set up once for a series, run for any parameters."""

import math
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from .cloud import (
    COARSE_DENSITY,
    FEATURE_COUNT,
    FINE_DENSITY,
    MODES,
    STATE,
    Population,
    V,
    by_particle,
    pick,
)
from .dynamics import Dynamics, Parameters
from .grid import Grid
from .guide import Guide
from .jit import address_of, compiled
from .lanes import WIDTH, aligned_zeros
from .measurements import Measurement
from .noise import draw_key
from .resampling import make_scratch
from .scheme import Scheme, discretise, expected_average
from .sweep import Record, System, retrace, sweep

Coupling: TypeAlias = Literal["max", "mixture"] | None
COUPLINGS: tuple[Coupling, ...] = (None, "max", "mixture")  # in the order of the sweep's codes

# The log density of one observation, for an array of values of V.
Density: TypeAlias = Callable[[np.ndarray, float], np.ndarray]
# Sees the period, the weighted cloud, and the record so far.
Watcher: TypeAlias = Callable[[int, np.ndarray, Record], None]

NO_TWIST = np.zeros((0, 3, FEATURE_COUNT + 3))
_FAR_PERIODS = 12


class Setting(NamedTuple):
    """All that the likelihood depends on. A `density` replaces the measurement's own."""

    parameters: Parameters
    density: Density | None = None


@dataclass(frozen=True)
class FilterRun:
    log_likelihood: float
    record: Record
    cloud: np.ndarray
    weights: np.ndarray
    system: System
    density: Density | None


class Filter:
    """Unbiased likelihood estimates, and paths, for observations in which NaN means unobserved.

    `unit` is a typical size of V.
    """

    def __init__(
        self,
        observations: np.ndarray,
        grid: Grid,
        dynamics: type[Dynamics],
        measurement: type[Measurement],
        *,
        unit: float,
        coupling: Coupling = None,
    ) -> None:
        self.observations = np.array(observations, dtype=np.float64)
        self.grid = grid
        self.dynamics = dynamics
        self.measurement = measurement
        self.unit = unit
        self.coupling = coupling
        self._origin: Population | None = None
        self._grids = [grid, grid.coarser()] if coupling else [grid]
        self._profiles = [self._forecast_profiles(grid.steps_per_period) for grid in self._grids]
        self._rows = STATE + sum(MODES + len(grid.decays) for grid in self._grids)
        # Aiming each step costs time, gains nothing on a smooth V, and would serve only one level.
        jagged = grid.rough or grid.constant_kernel
        self._stepwise = measurement.spans_period() and jagged and grid.level > 0 and not coupling
        tilt = np.linspace(1.0, -1.0, grid.steps_per_period)
        self._tilt = tilt / tilt.std() if grid.level else np.zeros(1)

    def part(self, start: int, stop: int, origin: Population | None) -> "Filter":
        """The filter of these periods alone, from the particles before them. It gives no paths."""
        part = copy(self)
        part.observations, part._origin = self.observations[start:stop], origin
        return part

    def run(
        self,
        setting: Setting,
        particles: int,
        rng: np.random.Generator,
        *,
        guided: bool = True,
        twist: np.ndarray = NO_TWIST,
        watcher: Watcher | None = None,
    ) -> FilterRun:
        parameters, density = setting
        schemes = [discretise(grid, self.dynamics, parameters) for grid in self._grids]
        periods, blocks = len(self.observations), -(-particles // WIDTH)
        system = System(
            periods=periods,
            measurement=self.measurement.of(self.observations, parameters),
            coupling=COUPLINGS.index(self.coupling),
            fine=schemes[0],
            coarse=schemes[-1],
            guide=self._guide(parameters, schemes, guided, twist),
            key=draw_key(rng),
            resumed=self._origin is not None,
        )
        record = Record(
            increments=np.full(periods, -np.inf),
            ess=np.zeros(periods),
            resampled=np.zeros(periods, dtype=np.bool_),
            ancestors=np.empty((periods, particles), dtype=np.int32),
        )
        cloud, weights = aligned_zeros(blocks, self._rows), np.empty((blocks, WIDTH))
        if self._origin is not None:
            cloud[:, STATE:] = self._origin.draw(blocks, rng)
        densities = self._density_callback(density, cloud)
        watch = None if watcher is None else lambda period: watcher(period, cloud, record)
        noise, scratch = self._noise(), make_scratch(particles)
        estimate = compiled(sweep, self.dynamics, self.measurement)(
            system, cloud, noise, weights, scratch, record, address_of(densities), address_of(watch)
        )
        return FilterRun(estimate, record, cloud, weights.reshape(-1), system, density)

    def draw_increments(self, run: FilterRun, rng: np.random.Generator) -> np.ndarray:
        """The Brownian increments of one particle, chosen by its final weight."""
        particle = int(pick(run.weights, 1, rng)[0])
        cloud = aligned_zeros(1, self._rows)
        increments = np.empty((len(self.observations), self.grid.steps_per_period))
        # Only a mixture's guide depends on the densities, through the two levels' shares.
        needed = run.density if self.coupling == "mixture" else None
        densities = self._density_callback(needed, cloud)
        compiled(retrace, self.dynamics, self.measurement)(
            run.system,
            run.record,
            particle,
            cloud[0],
            self._noise(),
            increments,
            address_of(densities),
        )
        return increments.reshape(-1)

    def _noise(self) -> np.ndarray:
        return aligned_zeros(max(self.grid.steps_per_period, 2))

    def _density_callback(
        self, density: Density | None, cloud: np.ndarray
    ) -> Callable[[int], None] | None:
        if density is None:
            return None
        rows = [(FINE_DENSITY, STATE + V)]
        if self.coupling:
            rows.append((COARSE_DENSITY, STATE + MODES + len(self.grid.decays) + V))

        def overwrite(period: int) -> None:
            observation = self.observations[period]
            if not math.isnan(observation):
                for target, source in rows:
                    values = density(by_particle(cloud, source), observation)
                    cloud[:, target] = values.reshape(-1, WIDTH)

        return overwrite

    def _forecast_profiles(self, steps: int) -> tuple[np.ndarray, np.ndarray]:
        spans = self.measurement.spans_period()
        near = np.full(steps, 1 / steps) if spans else np.append(np.zeros(steps), 1.0)
        far = np.linspace(1.0, 0.0, min(_FAR_PERIODS, self.grid.periods) * steps + 2)[:-1]
        return near, far / far.sum()

    def _guide(
        self, p: Parameters, schemes: list[Scheme], active: bool, twist: np.ndarray
    ) -> Guide:
        fine = schemes[0]
        forms = np.zeros((len(schemes), 2, len(fine.decays) + 1))
        if active:
            for scheme, profiles, level_forms in zip(schemes, self._profiles, forms, strict=True):
                for profile, form in zip(profiles, level_forms, strict=True):
                    expected_average(scheme, profile, form)
        return Guide(
            active=active,
            stepwise=active and self._stepwise,
            response=p["nu"] * float(fine.weights[0] @ fine.decays ** (fine.steps // 2)),
            unit=self.unit,
            narrowing=0.8 if self.grid.level else 1.0,
            forms=forms,
            tilt=self._tilt,
            twist=twist,
        )
