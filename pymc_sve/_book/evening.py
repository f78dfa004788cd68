"""One update of a book, stage by stage: screen the prices, track them, and write the ledger."""

import json
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._data.series import moment
from .._storage.archive import DamagedFile, read_archive
from .._support.workers import OtherVersion
from .contents import State, Waiting
from .folder import Trackers, member_in
from .intake import by_day, doubt_about, joined
from .ledger import Entry, Ledger, entries_of
from .market import Calendar, market_closes
from .member import DOUBTED, FAILED, FEWEST_RETURNS, MARKET, PORTFOLIO, Member
from .series_task import Task, finished

_PATHS_IN_THE_TAIL, _FEWEST_PATHS, _MOST_PATHS = 1300, 2**17, 2**20
_FOR_THE_MARKET = 4  # times as many paths, since every portfolio shares its error


class Evening:
    """`before` already has tonight's settings. `tell` hears of the work and of each result."""

    def __init__(
        self, before: State, trackers: Trackers, executor: Any, tell: Callable[[str], None]
    ) -> None:
        self._before, self._trackers, self._executor, self._tell = before, trackers, executor, tell
        self._waiting: dict[str, Waiting] = {}
        self.remarks: dict[str, str] = {}

    def carried_out(
        self, prices: Mapping[str, pd.Series | Exception], accepted: Collection[str]
    ) -> State:
        before = self._before = self._with_strays(prices)
        closes = self._screened(self._joined(prices), accepted)
        members = before.members | {
            name: Member.unfitted(x) for name, x in closes.items() if len(x) <= FEWEST_RETURNS + 1
        }
        wanted = {name: x.closes for name, x in before.members.items()} | closes
        calendar = Calendar.of(wanted)
        if calendar and len(calendar.leaders) > 1 and before.market_name is None:
            wanted[MARKET] = market_closes(wanted, calendar, self._recorded(closes, calendar))
        tasks = [
            self._task(name, x, name in closes or name == MARKET) for name, x in wanted.items()
        ]
        tracked = self._tracked([task for task in tasks if task])
        market = tracked.pop(MARKET, before.market)
        members |= tracked
        return replace(
            before,
            members={name: members[name] for name in wanted if name in members},
            market=market,
            rhythm=calendar.rhythm if calendar and MARKET in wanted else before.rhythm,
            waiting=self._waiting,
        )

    def _with_strays(self, names: Collection[str]) -> State:
        """A run that was killed may have left the tracker of a series that the book lacks."""
        members = dict(self._before.members)
        for name in names:
            with suppress(DamagedFile):
                if name not in members and (state := self._trackers.read(name)):
                    members[name] = member_in(read_archive(state, name))[1]
        return replace(self._before, members=members)

    def _joined(self, prices: Mapping[str, pd.Series | Exception]) -> dict[str, pd.Series]:
        """The whole history of each series that has new prices, or had some waiting."""
        before = self._before
        found = {n: x.closes for n, x in before.waiting.items() if n and x.closes is not None}
        for name, new in prices.items():
            member = before.members.get(name)
            try:
                if isinstance(new, Exception):
                    raise new
                new = by_day(new, member)
                if member and new.index[-1] < member.end:
                    self.remarks[name] = (
                        f"The prices given end on {moment(new.index[-1])}, before those in the "
                        "book, and so change nothing."
                    )
                else:
                    found[name] = joined(member, found.get(name), new, before.recipe)
            except (ValueError, OSError) as error:
                self._waiting[name] = Waiting(FAILED, str(error), found.pop(name, None))
        return found

    def _screened(
        self, closes: dict[str, pd.Series], accepted: Collection[str]
    ) -> dict[str, pd.Series]:
        before = self._before
        everyone = {name: x.closes for name, x in before.members.items()} | closes
        for name in (name for name in closes if name not in accepted):
            has_market = before.market_name in everyone and before.market_name != name
            witnesses = [before.market_name or ""] if has_market else everyone
            others = (everyone[other] for other in witnesses if other != name)
            if doubt := doubt_about(closes[name], before.members.get(name), others):
                self._waiting[name] = Waiting(DOUBTED, doubt, closes[name])
        return {name: x for name, x in closes.items() if name not in self._waiting}

    def _recorded(self, closes: Mapping[str, pd.Series], calendar: Calendar) -> pd.Series | None:
        """The market as it was on each day, up to any price that has since been corrected."""
        before = self._before
        if before.market is None or before.rhythm not in (None, calendar.rhythm):
            return None
        recorded = before.market.closes
        for name in closes.keys() & before.members.keys() & set(calendar.leaders):
            date = before.members[name].restated_from(closes[name], before.recipe.window)
            recorded = recorded if date is None else recorded[recorded.index < date]
        return recorded

    def _task(self, name: str, closes: pd.Series, is_given: bool) -> Task | None:
        before = self._before
        old = before.market if name == MARKET else before.members.get(name)
        if len(closes) <= FEWEST_RETURNS + 1:
            return None
        # New settings wait until a series has prices again.
        recipe = before.recipe if is_given or not (old and old.recipe) else old.recipe
        is_new = old is None or old.recipe is None
        reason = "" if old is None or is_new else old.reason_to_refit(closes, recipe)
        is_current = old is not None and old.outlook is not None and old.end >= closes.index[-1]
        if is_current and not reason:
            return None
        paths = max(_PATHS_IN_THE_TAIL / min(before.probabilities), _FEWEST_PATHS)
        paths = min(paths * (_FOR_THE_MARKET if name == MARKET else 1), _MOST_PATHS)
        lost = "" if is_new else "Its tracker was missing."
        return Task(name, closes, recipe, before.seed, int(paths), is_new or bool(reason), lost)

    def _tracked(self, tasks: list[Task]) -> dict[str, Member]:
        fits, tracked = sum(task.is_fit for task in tasks), {}
        self._tell(f"{fits} to fit, {len(tasks) - fits} to update.")
        outcomes = finished(tasks, self._trackers.read, self._executor)
        for count, (task, outcome) in enumerate(outcomes, start=1):
            try:
                member, state = outcome.result()
                self._trackers.write(task.name, state)
                tracked[task.name], status = member, member.status
            except OtherVersion:
                raise
            except Exception as error:
                status, note = FAILED, str(error) or type(error).__name__
                self._waiting[task.name] = Waiting(status, note, task.closes)
            self._tell(f"[{count}/{len(tasks)}] {task.name or 'the market'}: {status}")
        return tracked


def with_new_rows(
    ledger: Ledger, before: State, after: State, weights: dict[str, float] | None
) -> Ledger:
    """A book's first `weights` also count for tonight's dates. Later ones count from tomorrow."""
    latest = ledger.rows.groupby("series")["date"].max().to_dict()
    entries = list(ledger.corrections(after.members, after.scenarios))
    for name, member in after.members.items():
        if member.outlook is not None:
            old = before.members.get(name)
            is_later = old is not None and old.recipe is not None and old.end < member.end
            start = old.end if old and is_later else member.history.index[-2]
            entries += entries_of(name, old, member, latest.get(name, start), after.probabilities)
    return ledger.adding([*entries, *_portfolio_entries(before, after, weights, latest)])


def _portfolio_entries(
    before: State, after: State, weights: dict[str, float] | None, latest: Mapping[str, Any]
) -> Iterator[Entry]:
    scenarios, stood = after.scenarios, before.holding
    held = stood.weights if stood else weights
    if held is None or scenarios is None or held.keys() - after.members.keys():
        return
    dates = scenarios.dates
    since = min(before.calendar.dates[-1], dates[-2]) if before.calendar else dates[-2]
    since = pd.Timestamp(stood.date) if stood and stood.date else since
    for at in np.flatnonzero(dates > max(since, latest.get(PORTFOLIO, since))).tolist():
        given = {p: x for p, x in stood.limits} if stood and dates[at - 1] == since else {}
        loss, text = scenarios.losses(after.vector(held), at), json.dumps(held, ensure_ascii=False)
        for p in after.probabilities:
            limit = given[p] if p in given else after.limit(held, p, at - 1)
            yield Entry(dates[at], PORTFOLIO, p, 100 * limit, 100 * loss, text)
