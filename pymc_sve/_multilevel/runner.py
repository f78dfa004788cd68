"""Running a plan's batches on an executor, and keeping each level's chains."""

import uuid
from dataclasses import dataclass, field, replace
from functools import partial

import cloudpickle
import numpy as np
import xarray as xr
from rich.progress import Progress

from .._sampler.chain import State
from .._storage.directory import Directory, StoredTask
from .._storage.identity import Identity
from .._storage.plan import SINGLE, WEIGHTED, Batch, LevelKey, Request
from .._storage.record import read_record, upgraded
from .._support.compat import make_trace
from .._support.workers import Workers
from . import tuning_cache
from .settings import Settings
from .tasks import Build, Stretch, Task, proposal_fingerprint, run_task
from .terms import Term
from .weighted import with_unit_weights


@dataclass(eq=False)
class Level:
    """The chains at one level, each a list of stretches that continue one another.

    A weighted level's are chains in name only: its runs are independent.
    """

    key: LevelKey
    chains: list[list[Stretch]]
    term: Term = field(init=False)

    @property
    def level(self) -> int:
        return self.key.level

    @property
    def is_weighted(self) -> bool:
        return self.key.kind == WEIGHTED

    @property
    def states(self) -> list[State | None]:
        return [chain[-1].state for chain in self.chains]

    @property
    def warnings(self) -> list[str]:
        return [text for chain in self.chains for stretch in chain for text in stretch.warnings]

    def more(self, draws: int) -> Request:
        """For so many further draws of each chain."""
        return Request(self.key, len(self.chains[0]), 0, draws)

    def append(self, stretches: list[Stretch]) -> None:
        for chain, stretch in zip(self.chains, stretches, strict=True):
            chain.append(stretch)
        joined = {name: self._join(name) for name in ("posterior", "sample_stats")}
        if self.is_weighted:
            proposals = self._proposals(joined["posterior"].sizes["draw"])
            joined["posterior"] = with_unit_weights(joined["posterior"], proposals)
        self.term = Term(make_trace(stretches[0].groups | joined))

    def _proposals(self, length: int) -> np.ndarray:
        """The fingerprint behind each (chain, draw)."""
        rows = []
        for chain in self.chains:
            sizes = [stretch.groups["posterior"].sizes["draw"] for stretch in chain]
            rows.append(np.repeat([stretch.proposal for stretch in chain], sizes)[:length])
        return np.array(rows)

    def _join(self, name: str) -> xr.Dataset:
        parts = [[part.groups[name] for part in chain] for chain in self.chains]
        # A run that an earlier release began may have variables that later stretches lack.
        kept = [x for x in parts[0][0] if all(x in part for chain in parts for part in chain)]
        chains = [xr.concat([part[kept] for part in chain], "draw") for chain in parts]
        length = min(chain.sizes["draw"] for chain in chains)
        joined = xr.concat([chain.isel(draw=slice(length)) for chain in chains], "chain")
        return joined.assign_coords(chain=np.arange(len(chains)), draw=np.arange(length))


class Runner:
    def __init__(
        self,
        build: Build,
        identity: Identity,
        settings: Settings,
        entropy: int,
        workers: Workers,
        directory: Directory | None,
        progress: Progress,
    ) -> None:
        self.levels: dict[LevelKey, Level] = {}
        self._run_task = partial(
            run_task, uuid.uuid4().hex, cloudpickle.dumps(build), identity, entropy
        )
        self._identity, self._settings = identity, settings
        self._workers, self._directory, self._progress = workers, directory, progress

    def run(self, batch: Batch) -> None:
        """Add its results to `levels`. Tasks that the directory holds are only read."""
        tasks = [task for request in batch.requests for task in self._tasks(request)]
        stretches, chains = self._run(tasks, _description(batch)), self._settings.chains
        for number, request in enumerate(batch.requests):
            level = self.levels.setdefault(
                request.key, Level(request.key, [[] for _ in range(chains)])
            )
            level.append(stretches[number * chains : (number + 1) * chains])

    def _tasks(self, request: Request) -> list[Task]:
        chains, kind = self._settings.chains, request.key.kind
        source = request.key if request.stretch else request.source
        starts = self.levels[source].states if source else [None] * chains
        if kind == WEIGHTED and not request.stretch:
            starts = starts[:1] * chains  # One proposal gives all the weights one scale.
        coupling = None if kind == SINGLE else self._settings.coupling
        return [Task(request, chain, coupling, start) for chain, start in enumerate(starts)]

    def _load(self, name: str) -> Stretch | None:
        if not (self._directory and (stored := self._directory.load(name))):
            return None
        state = tuning_cache.from_arrays(stored.tuning)
        proposal = proposal_fingerprint(state) if stored.proposal is None else stored.proposal
        return self._checked(name, Stretch(stored.groups, state, stored.warnings, int(proposal)))

    def _save(self, name: str, stretch: Stretch) -> None:
        if self._directory and stretch.state:
            tuning = tuning_cache.as_arrays(stretch.state)
            task = StoredTask(stretch.groups, stretch.warnings, stretch.proposal, tuning)
            self._directory.save(name, task)

    def _checked(self, name: str, stretch: Stretch) -> Stretch:
        """Refuse another model's result. Record all others alike, so that they can be joined."""
        if difference := self._identity.difference(
            read_record(make_trace(stretch.groups)).identity
        ):
            raise ValueError(
                f"The task {name} was fitted with different {difference} than `build` gives here. "
                "If it was saved in `directory`, give a new one."
            )
        return replace(stretch, groups=upgraded(stretch.groups, self._identity))

    def _run(self, tasks: list[Task], description: str) -> list[Stretch]:
        done = {task.name: found for task in tasks if (found := self._load(task.name))}
        bar = self._progress.add_task(description, total=len(tasks), completed=len(done))
        failures, waiting = [], [task for task in tasks if task.name not in done]
        # One failure must not cost the results of the tasks that finish after it.
        for task, future in self._workers.finished(self._run_task, waiting):
            try:
                done[task.name] = self._checked(task.name, future.result())
            except Exception as error:
                failures.append(error)
                continue
            self._save(task.name, done[task.name])
            self._progress.advance(bar)
        if failures:
            if self._directory:
                failures[0].add_note("Finished tasks are saved; the same call resumes the run.")
            raise failures[0]
        return [done[task.name] for task in tasks]


def _description(batch: Batch) -> str:
    (level, kind), stretch, *_ = batch.requests[0]
    if stretch:
        return f"Sampling levels {[request.key.level for request in batch.requests]}"
    return f"Pilot at level {level}" + ("" if kind == SINGLE else f", {kind}")
