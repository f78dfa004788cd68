"""The particle filter as Python sees it: set up once for a series, run for any parameters."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..cloud import STATE, Ensemble, Population, pick
from ..dynamics import Dynamics
from ..grid import Grid
from ..measurements import Measurement
from ..measurements.spans import WAITS, waits_of
from ..noise import INDEPENDENT, draw_keys, lattice_strides
from ..parameters import Parameters, in_periods
from ..proposals import Proposal
from ..proposals.bootstrap import BootstrapProposal
from ..proposals.linearised.fitting import LinearisedProposal
from ..schemes import Scheme, coherence_of, discretise, scheme_class
from ..schemes.coarsening import NO_MIRROR, mirror_of
from ..simd.jit import compiled, for_each
from ..simd.lanes import WIDTH, aligned_zeros
from .coupling import COUPLINGS, Coupling
from .regressors import Regression
from .resampling import make_scratch
from .sweep import Record, System, retrace, sweep

# A guided filter with no proposal of its own takes the first of these that suits its model.
_GENERAL_PROPOSALS = (LinearisedProposal, BootstrapProposal)

_NO_ROWS = np.zeros(0, dtype=np.int64)
_BATCH_STEPS, _LARGEST_BATCH = 2**20, 64  # steps of all its particles, and runs
_MOST_IN_A_PERIOD = 2**14  # particles, that a multiple may come to


class _Particles(NamedTuple):
    """Those of a run, as in `System` and `Record`."""

    counts: np.ndarray
    most: int
    strides: np.ndarray
    starts: np.ndarray


class _Room(NamedTuple):
    """What a sweep works in, since compiled code allocates nothing."""

    cloud: np.ndarray
    noise: np.ndarray
    weights: np.ndarray
    scratch: np.ndarray
    record: Record


@dataclass(frozen=True)
class FilterRun:
    log_likelihood: float
    record: Record
    cloud: np.ndarray
    weights: np.ndarray
    system: System
    proposal: Proposal

    @property
    def particles(self) -> int:
        """In a usual period."""
        return int(self.system.counts.min())

    @property
    def key(self) -> np.uint64:
        return self.system.key

    def difficulties(self) -> np.ndarray:
        """Roughly each period's part of the log likelihood's variance, times its particles."""
        unevenness = np.log(self.system.counts / self.record.ess.clip(min=1))
        # Weights that were not resampled carry their unevenness on; only its growth counts.
        unevenness[1:] -= (unevenness * ~self.record.resampled)[:-1]
        # Stratified noise removes about half of what independent particles would have.
        return np.expm1(unevenness) / 2

    def variance(self) -> float:
        """Roughly that of the log likelihood, from the weights alone."""
        return max(float((self.difficulties() / self.system.counts).sum()), 0.0)


class Filter:
    """Unbiased likelihood estimates, and paths, for observations in which NaN means unobserved.

    They have a row for each period. `unit` is a typical size of V. Of the periods that have no
    return, the `stale` ones are spanned by the next. The measurement gets what is `known` beside
    the parameters, which includes the class of any part of its own.
    """

    def __init__(
        self,
        observations: np.ndarray,
        grid: Grid,
        dynamics: type[Dynamics],
        measurement: type[Measurement],
        *,
        unit: float,
        proposal: type[Proposal] | None = None,
        coupling: Coupling = None,
        regression: Regression | None = None,
        stale: np.ndarray | None = None,
        known: Parameters | None = None,
    ) -> None:
        self.observations = np.array(observations, dtype=np.float64)
        self.grid = grid
        self.dynamics = dynamics
        self.measurement = measurement
        self.coupling = coupling
        self._regression = regression
        self._known = dict(known or {})
        if stale is not None and stale.any():
            self._known[WAITS] = waits_of(stale)
        self._periods: slice | None = None
        self._grids = [grid, grid.coarser()] if coupling else [grid]
        self._rows = STATE + sum(grid.state_rows for grid in self._grids)
        self._scheme = scheme_class(grid, dynamics)
        self._normals = grid.width * self._scheme.motions()  # in a period
        parts = (self._grids, dynamics, measurement, unit)
        # Only the general ones can follow uneven rows.
        kinds = (
            (proposal, *_GENERAL_PROPOSALS) if proposal and not grid.edges else _GENERAL_PROPOSALS
        )
        best = next(kind for kind in kinds if kind.suits(dynamics, measurement))
        self.proposal, self._bootstrap = best(*parts), BootstrapProposal(*parts)

    @property
    def twist(self) -> Any:
        """The class of the guided filter's `Twist`."""
        return self.proposal.twist

    def part(self, start: int, stop: int) -> "Filter":
        """For these periods alone. It goes on from earlier particles, and gives no paths."""
        part = copy(self)
        part._periods = slice(start, stop)
        part.observations = self.observations[part._periods]
        part._regression = self._regression and self._regression.part(part._periods)
        part._grids = [grid.part(start, stop) for grid in self._grids]
        part._known = dict(in_periods(self._known, part._periods))
        return part

    def ending_on_main_series(self) -> "Filter":
        """The same, with the last period's other series unobserved."""
        masked = copy(self)
        masked.observations = self.observations.copy()
        masked.observations[-1, 1:] = np.nan
        return masked

    def batch_size(self, particles: int) -> int:
        """Long runs gain nothing from company, and would take much memory."""
        return min(max(_BATCH_STEPS // (particles * self.grid.steps), 1), _LARGEST_BATCH)

    def run(
        self, setting: Parameters, particles: int, rng: np.random.Generator, **options: Any
    ) -> FilterRun:
        return next(self.runs([setting], particles, rng, **options))

    def runs(
        self,
        settings: Sequence[Parameters],
        particles: int | Sequence[int],
        rng: np.random.Generator,
        *,
        guided: bool = True,
        coefficients: np.ndarray | None = None,
        trained_at: Parameters | None = None,
        is_training: bool = False,
        rows: np.ndarray = _NO_ROWS,
        origin: Population | None = None,
        key: np.uint64 | None = None,
        multiples: np.ndarray | None = None,
    ) -> Iterator[FilterRun]:
        """Python sets up a whole batch before any of it runs, so each keeps the processor's caches.

        `particles` may differ by setting, and each period may have one of the `multiples` of them,
        which are powers of two. `coefficients` are as in `Proposal.for_run`. They are carried to
        each setting from the one that they were `trained_at`, if that is given.

        A training run records the rows of the cloud that the twist asks for, and any other run
        these `rows`. A `part` needs the particles before it as its `origin`. An earlier run's
        `key` gives its random numbers again.
        """
        if is_training:
            rows = np.array(self.twist.training().recorded)
        proposal = self.proposal if guided else self._bootstrap
        counts = np.broadcast_to(particles, len(settings)).tolist()
        by_count = {count: self._particles(count, multiples, guided) for count in set(counts)}

        def set_up(p: Parameters, count: int, key: np.uint64) -> tuple[System, _Room]:
            twist = self.twist.carried(coefficients, trained_at, p) if trained_at else coefficients
            system = self._system(p, key, by_count[count], proposal, twist, origin, is_training)
            room = self._room(by_count[count], rows)
            if origin is not None:
                origin.fill(room.cloud, count, rng.random())
            return system, room

        keys = draw_keys(len(settings), rng) if key is None else np.full(len(settings), key)
        size = self.batch_size(math.ceil(np.mean(counts or [1])))
        for first in range(0, len(settings), size):
            batch = list(map(set_up, settings[first : first + size], counts[first:], keys[first:]))
            estimates = list(self._sweeps(proposal, batch))
            for estimate, (system, room) in zip(estimates, batch, strict=True):
                weights = room.weights[: math.ceil(system.counts[-1] / WIDTH)].reshape(-1)
                yield FilterRun(estimate, room.record, room.cloud, weights, system, proposal)

    def advance(
        self,
        before: Ensemble,
        settings: Sequence[Parameters],
        particles: int,
        rng: np.random.Generator,
        *,
        coefficients: Mapping[int, np.ndarray] | None = None,
        earlier: dict[int, System] | None = None,
    ) -> Ensemble:
        """Move each draw's population through this `part`, under any twist of its own.

        Without twists, `earlier` may keep by draw what the next part need not work out again.
        """
        draws, by_period = len(settings), self._particles(particles, None, is_stratified=True)
        cloud, noise, weights, scratch, record = self._room(by_period)
        after = Ensemble(
            before.period + len(self.observations),
            np.zeros((draws, len(cloud), *before.states.shape[2:]), before.states.dtype),
            np.zeros((draws, *weights.shape)),
            before.log_likelihoods.copy(),
            np.zeros(draws),
        )
        keys, uniforms = draw_keys(draws, rng), rng.random(draws)

        def set_up(draw: int) -> tuple[System, _Room]:
            twist, origin = coefficients[draw] if coefficients else None, before.population(draw)
            parts = settings[draw], keys[draw], by_period, self.proposal, twist, origin
            system = self._system(*parts, like=earlier.get(draw) if earlier else None)
            if earlier is not None and self.proposal.is_reusable:
                earlier[draw] = system
            origin.fill(cloud, particles, uniforms[draw])
            return system, _Room(cloud, noise, after.weights[draw], scratch, record)

        estimates = self._sweeps(self.proposal, map(set_up, living := before.living))
        with np.errstate(over="ignore"):  # Exploded states do not fit single precision.
            for draw, estimate in zip(living, estimates, strict=True):
                after.log_likelihoods[draw] += estimate
                if estimate > -np.inf:
                    after.states[draw], after.ess[draw] = cloud[:, STATE:], min(record.ess.tolist())
        return after

    def _particles(
        self, particles: int, multiples: np.ndarray | None, is_stratified: bool
    ) -> _Particles:
        counts = np.full(len(self.observations), particles)
        if multiples is not None and particles < _MOST_IN_A_PERIOD:
            counts *= multiples.clip(max=1 << (_MOST_IN_A_PERIOD // particles).bit_length() - 1)
        most = int(counts.max())
        strides = lattice_strides(most) if is_stratified else INDEPENDENT
        # A period is resampled to the next one's count.
        starts = np.concatenate([[0], counts[1:], counts[-1:]]).cumsum()
        return _Particles(counts, most, strides, starts)

    def _system(
        self,
        setting: Parameters,
        key: np.uint64,
        particles: _Particles,
        proposal: Proposal,
        coefficients: np.ndarray | None,
        origin: Population | None,
        is_training: bool = False,
        like: System | None = None,
    ) -> System:
        """An earlier one of the same setting, `like`, lends its schemes and its proposal."""
        is_part = self._periods is not None
        p = in_periods(setting, self._periods) if is_part else setting
        seen = self._regression.applied(p) if self._regression else p
        schemes = (
            [like.fine] if like else [discretise(grid, self.dynamics, p) for grid in self._grids]
        )
        fine, coarse = schemes[0], schemes[-1]
        measurement = other = self._measurement({**seen, **self._known}, fine)
        if coherence_of(coarse) != coherence_of(fine):
            other = self._measurement({**seen, **self._known}, coarse)
        if coefficients is not None:  # All runs of a batch must have arrays of one type.
            coefficients = np.ascontiguousarray(coefficients, dtype=np.float64)
        guide = (
            like.proposal
            if like
            else proposal.for_run(schemes, measurement, p, coefficients, is_training, origin)
        )
        mirror = mirror_of(self.grid, p) if self.coupling else NO_MIRROR
        levels = (COUPLINGS.index(self.coupling), fine, coarse, mirror, fine.motions())
        parts = (particles.counts, particles.most, measurement, other, *levels, guide)
        return System(*parts, key, particles.strides, is_part, like is not None)

    def _measurement(self, p: dict[str, Any], scheme: Scheme) -> Measurement:
        if (coherence := coherence_of(scheme)) != 1:
            p["rho"] = coherence * p["rho"]
        return self.measurement.of(self.observations, p)

    def _room(self, particles: _Particles, rows: np.ndarray = _NO_ROWS) -> _Room:
        periods, blocks = len(self.observations), math.ceil(particles.most / WIDTH)
        record = Record(
            increments=np.full(periods, -np.inf),
            ess=np.zeros(periods),
            resampled=np.zeros(periods, dtype=np.bool_),
            ancestors=np.empty(particles.starts[-1], dtype=np.int32),
            starts=particles.starts,
            rows=rows,
            clouds=np.empty((periods, len(rows), blocks * WIDTH), dtype=np.float32),
        )
        lanes = aligned_zeros(self._normals + blocks * self._rows)
        noise, cloud = lanes[: self._normals], lanes[self._normals :].reshape(blocks, -1, WIDTH)
        return _Room(cloud, noise, np.empty((blocks, WIDTH)), make_scratch(particles.most), record)

    def draw_increments(self, run: FilterRun, rng: np.random.Generator) -> np.ndarray:
        """The Brownian increments of one particle, chosen by its final weight."""
        particle = int(pick(run.weights, 1, rng)[0])
        cloud = aligned_zeros(1, self._rows)
        increments = np.empty((len(self.observations), self._normals))
        self._compiled(retrace, run.proposal)(
            run.system, run.record, particle, cloud[0], aligned_zeros(self._normals), increments
        )
        return run.proposal.increments(increments, rng).reshape(-1)

    def _sweeps(self, proposal: Proposal, batch: Iterable[tuple[System, _Room]]) -> Iterator[float]:
        calls = ((system, *room) for system, room in batch)
        return for_each(self._compiled(sweep, proposal), calls)

    def _compiled(self, function: Any, proposal: Proposal) -> Any:
        further = (x for x in self._known.values() if isinstance(x, type))
        parts = (self._scheme, self.dynamics, self.measurement, *further, type(proposal))
        return compiled(function, *parts, is_slow=function is sweep)
