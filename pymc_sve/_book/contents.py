"""All that a book holds but its trackers and its ledger, and what follows from that."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._data.series import moment
from .._storage.archive import BOOK, DAMAGE, Archive, DamagedFile, read_archive
from .._support.checks import warn
from .folder import Folder, members_in, with_members
from .market import Calendar, Rhythm
from .member import MARKET, Member, Recipe
from .scenarios import Scenarios


class Waiting(NamedTuple):
    """A series whose latest prices were not taken in."""

    status: str
    note: str
    closes: pd.Series | None = None  # its whole history with them, if they could be read


class Holding(NamedTuple):
    weights: dict[str, float]
    date: str  # from whose close they are held
    limits: list[list[float]]  # each probability, and the next period's value at risk


@dataclass(frozen=True, eq=False)
class State:
    members: dict[str, Member] = field(default_factory=dict)
    market: Member | None = None  # the members' mean, unless one of them is the market
    waiting: dict[str, Waiting] = field(default_factory=dict)
    holding: Holding | None = None
    rhythm: Rhythm | None = None  # that of the `market`'s dates
    market_name: str | None = None
    recipe: Recipe = field(default_factory=Recipe)
    seed: int = 0
    probabilities: tuple[float, ...] = (0.01,)

    @cached_property
    def calendar(self) -> Calendar | None:
        return Calendar.of({name: x.closes for name, x in self.members.items()})

    @property
    def factor(self) -> tuple[str, Member | None]:
        """The market, and its key. A calendar that only one member keeps needs no other."""
        leaders = self.calendar.leaders if self.calendar else []
        name = self.market_name or (leaders[0] if len(leaders) == 1 else MARKET)
        return name, self.market if name == MARKET else self.members.get(name)

    @cached_property
    def scenarios(self) -> Scenarios | None:
        market = self.factor[1]
        if self.calendar is None or market is None or market.outlook is None:
            return None
        return Scenarios(self.members, market, self.calendar, self.recipe.window)

    def vector(self, weights: Any) -> np.ndarray:
        return (
            pd.Series(weights, dtype=float).reindex(list(self.members), fill_value=0.0).to_numpy()
        )

    def holding_on(self, weights: dict[str, float] | None) -> "State":
        """With these weights or else its own, and with their limits for the next period."""
        weights = self.holding.weights if weights is None and self.holding else weights or {}
        holding = Holding(weights, "", [])
        if self.scenarios is not None and weights.keys() <= self.members.keys():
            limits = [[p, self.limit(weights, p)] for p in self.probabilities]
            holding = Holding(weights, moment(self.scenarios.dates[-1]), limits)
        state = replace(self, holding=holding)
        vars(state).update(calendar=self.calendar, scenarios=self.scenarios)
        return state

    def limit(self, weights: dict[str, float], probability: float, at: int = -1) -> float:
        assert self.scenarios is not None
        (risk,) = self.scenarios.risks(self.vector(weights)[None], 1, probability, self.seed, at)
        return float(risk.components[0].sum())

    def packed(self) -> bytes:
        kept = {name: x for name, x in self.waiting.items() if x.closes is not None}
        header = {
            "recipe": self.recipe._asdict(),
            "reasons": {name: x[:2] for name, x in kept.items()},
            **{x: getattr(self, x) for x in ("holding", "rhythm", "market_name", "seed")},
            "probabilities": self.probabilities,
        }
        members = self.members | ({MARKET: self.market} if self.market else {})
        waiting = {name: Member.unfitted(x.closes) for name, x in kept.items()}
        archive = with_members(Archive(header, {}), "members", members)
        return with_members(archive, "waiting", waiting).packed(BOOK)

    @classmethod
    def read(cls, folder: Folder) -> "State":
        """Without the book's own file, as in version 0.3, each tracker's gives its member."""
        try:
            return cls._of(read_archive(folder.book, str(folder.book), BOOK))
        except DamagedFile:
            warn(
                f"{folder.book} was damaged, so the book is rebuilt from its trackers. Give its "
                "weights, and any market, again."
            )
        except (FileNotFoundError, NotADirectoryError):
            pass
        members = folder.members_in([*folder.trackers, folder.tracker(MARKET)])
        recipe = next((x.recipe for x in members.values() if x.recipe), Recipe())
        market = members.pop(MARKET, None)
        return cls(members, market, recipe=recipe)

    @classmethod
    def _of(cls, archive: Archive) -> "State":
        header = archive.header
        try:
            members, closes = members_in(archive, "members"), members_in(archive, "waiting")
            market = members.pop(MARKET, None)
            return cls(
                members,
                market,
                {
                    n: Waiting(*header["reasons"][n])._replace(closes=x.closes)
                    for n, x in closes.items()
                },
                header["holding"] and Holding(*header["holding"]),
                header["rhythm"] and Rhythm(*header["rhythm"]),
                header["market_name"],
                Recipe(**header["recipe"]),
                int(header["seed"]),
                tuple(map(float, header["probabilities"])),
            )
        except DAMAGE:
            raise DamagedFile("The book") from None
