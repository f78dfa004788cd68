"""The directory in which a multilevel run keeps its plan and its tasks. See docs/formats.md."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

from .identity import Identity
from .netcdf import load_groups, save_groups
from .plan import TASK_NAME, Plan
from .writing import PARTIAL, write_whole

FORMAT_VERSION = 3
_MANIFEST, _CACHE = "manifest.json", "tuning"
# A task's own group in its file. Formats 1 and 2 keep the tuning there too.
_STATE = "state"


class StoredTask(NamedTuple):
    groups: dict[str, xr.Dataset]  # of a trace of one chain
    warnings: list[str]
    proposal: int | None  # a fingerprint; formats 1 and 2 have none
    tuning: xr.Dataset  # empty if the cache has been dropped


def stored_identity(path: str | Path) -> Identity | None:
    """None unless there is a sound manifest. `Directory` says what is wrong with any other."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        return Identity(**json.loads((Path(path) / _MANIFEST).read_text())["identity"])
    return None


class Directory:
    """`entropy` is the run's seed. A stored one must equal it, unless it is `any_entropy`."""

    def __init__(
        self,
        path: str | Path,
        identity: Identity,
        settings: dict[str, Any],
        new_plan: Plan,
        entropy: int,
        any_entropy: bool,
    ) -> None:
        self._path = Path(path)
        if self._path.exists() and not self._path.is_dir():
            raise ValueError(f"{path} is a file. Give a new or empty directory.")
        self._path.mkdir(parents=True, exist_ok=True)
        # The identity is today's own, so a manifest that is written again has today's digests.
        self._header = {"identity": identity.stored(), "settings": settings}
        if (self._path / _MANIFEST).exists():
            self._open(identity, settings | ({} if any_entropy else {"random_seed": entropy}))
        elif any(entry.suffix != PARTIAL for entry in self._path.iterdir()):
            raise ValueError(f"{path} holds other files and no run. Give a new or empty directory.")
        else:
            self.entropy, self.plan = entropy, new_plan
            self.save_plan()

    def _open(self, identity: Identity, settings: dict[str, Any]) -> None:
        manifest = self._path / _MANIFEST
        try:
            stored = json.loads(manifest.read_text())
            if stored["format"] > FORMAT_VERSION:
                raise ValueError(f"{self._path} has format {stored['format']}. Upgrade pymc_sve.")
            difference = identity.difference(Identity(**stored["identity"]))
            before = stored["settings"] | {"random_seed": stored["entropy"]}
            plan = Plan.from_stored(stored["plan"]) if stored["format"] >= 3 else None
        except (json.JSONDecodeError, KeyError, TypeError):
            raise ValueError(f"{manifest} is not a run's manifest. Give a new directory.") from None
        now = json.loads(json.dumps(settings))
        changed = [f"{name}={before.get(name)!r}" for name in now if now[name] != before.get(name)]
        if difference or changed:
            what = difference or f"settings ({', '.join(changed)})"
            raise ValueError(
                f"{self._path} holds a run with different {what}. Repeat that run's call to "
                "resume it, or give a new directory."
            )
        self.entropy, self.is_current = int(stored["entropy"]), plan is not None
        self.plan = plan or self._plan_of_tasks(bool(stored.get("weighted")), settings)

    def _plan_of_tasks(self, weighted: bool, settings: dict[str, Any]) -> Plan:
        names = [file.stem for file in self._path.glob("*.nc") if TASK_NAME.fullmatch(file.stem)]
        draws = {name: self._read(name)[0]["posterior"].sizes["draw"] for name in names}
        follows_paper = settings["coupling"] == "max" or settings["allocation"] == "paper"
        return Plan.from_tasks(weighted and not follows_paper, draws, settings["chains"])

    def save_plan(self) -> None:
        content = {"format": FORMAT_VERSION, **self._header, "entropy": self.entropy}
        text = json.dumps(content | {"plan": self.plan.stored()})
        write_whole(self._path / _MANIFEST, text.encode())
        self.is_current = True

    def load(self, name: str) -> StoredTask | None:
        if not (self._path / f"{name}.nc").exists():
            return None
        groups, state = self._read(name)
        tuning = state.drop_attrs()
        with suppress(OSError, KeyError, ValueError):
            tuning = load_groups(self._path / _CACHE / f"{name}.nc")[_CACHE]
        warnings = json.loads(state.attrs["warnings"])
        return StoredTask(groups, warnings, state.attrs.get("proposal"), tuning)

    def _read(self, name: str) -> tuple[dict[str, xr.Dataset], xr.Dataset]:
        file = self._path / f"{name}.nc"
        try:
            groups = load_groups(file)
            return groups, groups.pop(_STATE)
        except (OSError, KeyError) as error:
            raise ValueError(f"{file} is damaged. Delete it, and its task runs again.") from error

    def save(self, name: str, task: StoredTask) -> None:
        (self._path / _CACHE).mkdir(exist_ok=True)
        save_groups({_CACHE: task.tuning}, self._path / _CACHE / f"{name}.nc")
        state = xr.Dataset(attrs={"warnings": json.dumps(task.warnings), "proposal": task.proposal})
        save_groups(task.groups | {_STATE: state}, self._path / f"{name}.nc")
