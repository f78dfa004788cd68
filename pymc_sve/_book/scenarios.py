"""How a book's members move together, and the losses of any weights. See docs/methods.md.

It is filtered historical simulation around one factor, the market, whose tracker gives its law.
"""

from collections.abc import Iterator, Mapping
from functools import reduce
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import pandas as pd

from .market import Calendar, Marks
from .member import Member
from .outlook import Outlook

_HALF_LIFE = 60  # of a member's returns, in its beta and in its remainder's size
_PRIOR_PERIODS, _PRIOR_CORRELATION = 5, 0.5  # with the market, of a member that has no past
_CLIP = 4  # standard deviations; a larger move counts as this in a beta or a size
_LONGEST_SPAN = 25  # periods, over which one remainder may stand for each
_BLOCK = 5  # periods in a row, which keep the lags between markets that close at other hours
_PAIRING_NOISE = 0.3  # It spreads the market's 1% tail over some forty rows, and not ten.
_SIZE_NOISE = 0.15  # in a remainder's log size. It adds about 3% to a normal's 1% quantile.
_BATCHES, _IN_A_TAIL = 10, 40  # the latter in each batch
_DF = 5  # of the remainders that stand in for unknown ones
_LARGE_SHARE = 0.1  # of the holdings' summed volatility

# The weights of a batch's worst scenarios in order, for the value at risk and for the shortfall.
_RANKS = np.arange(2 * _IN_A_TAIL) + 0.5
_AROUND, _BEYOND = np.abs(_RANKS - _IN_A_TAIL) < _IN_A_TAIL / 4, _RANKS < _IN_A_TAIL
_TAIL_WEIGHTS = np.array([_AROUND / _AROUND.sum(), _BEYOND / _BEYOND.sum()])


class Risk(NamedTuple):
    """Each field starts with an axis for the value at risk and the expected shortfall."""

    components: np.ndarray
    component_errors: np.ndarray
    errors: np.ndarray


class Scenarios:
    """For any of the calendar's dates. A date's figures use no later price."""

    def __init__(
        self, members: Mapping[str, Member], market: Member, calendar: Calendar, window: int
    ) -> None:
        self.names, self._members = list(members), list(members.values())
        self.dates = calendar.dates[calendar.dates >= market.history.index[0]]
        self._market, self._window, self._rhythm = market, window, calendar.rhythm
        self._marks = marks = Marks.of([x.closes for x in self._members], self.dates)
        own = Marks.of([market.closes], self.dates)
        self._market_logs, self._market_size = own.logs, _volatilities([market], own)
        # Its own periods in one of the book's: a fifth for a weekly fund.
        paces = [x.periods_per_year / market.periods_per_year for x in self._members]
        self.paces = np.where(np.abs(np.log(paces)) > 0.1, paces, 1.0)
        self._sizes = self._with_stand_ins(_volatilities(self._members, marks))

        before, spans = marks.last[:-1].clip(min=0), marks.spans
        periods = np.maximum(spans * self.paces.clip(max=1), np.diff(marks.rows, axis=0))
        sizes = self._sizes[:-1] * np.sqrt(periods)
        market_sizes = self._market_size[before, 0] * np.sqrt(spans)
        returns, moves = np.diff(marks.logs, axis=0), own.logs[1:] - own.logs[before, 0]
        self._betas = _betas(returns, sizes, moves, market_sizes)
        remainders = (returns - self._betas[:-1] * moves) / sizes
        self._is_market = np.array([x is market for x in self._members])
        self._betas[:, self._is_market] = 1.0
        self._shares = _shares(remainders)
        self._remainders = remainders / self._shares[:-1]
        self._market_scores = np.diff(own.logs, axis=0) / self._market_size[:-1]
        self._pool: tuple[tuple[int, int], np.ndarray] | None = None

    def _with_stand_ins(self, sizes: np.ndarray) -> np.ndarray:
        """A member that is too new for a fit is taken to be as volatile as the wildest."""
        wildest = np.fmax.reduce(sizes * np.sqrt(self.paces), axis=1, initial=0.0)
        for column, member in enumerate(self._members):
            if member.outlook is None:
                moves = np.diff(np.log(member.closes))
                sizes[:, column] = wildest.clip(min=np.sqrt(moves @ moves / max(len(moves), 1)))
        return sizes

    def losses(self, weights: np.ndarray, at: int) -> float:
        """In the period up to this date. A member with no new price has not moved."""
        return float(-np.expm1(self._marks.logs[at] - self._marks.logs[at - 1]) @ weights)

    def volatility(self, weights: np.ndarray, seed: int) -> float:
        """Of the next period's return, from the covariance that the scenarios have."""
        at, held = len(self.dates) - 1, np.flatnonzero(weights)
        sizes = self._remainder_sizes(held, 1, at)[0]
        remainder = np.std(self._rows(at, seed)[:, held] @ (sizes * weights[held]))
        return float(np.hypot(remainder, self._betas[at] @ weights * self._market_size[at, 0]))

    def unpriced(self, at: int = -1) -> np.ndarray:
        """The periods since each member's last fresh price."""
        last = self._marks.last[at]
        return np.where(last < 0, 0, at % len(self.dates) - last)

    def risks(
        self, weights: np.ndarray, horizon: int, probability: float, seed: int, at: int = -1
    ) -> list[Risk]:
        """For each row of `weights`, from the same scenarios."""
        at, held = at % len(self.dates), np.flatnonzero(weights.any(axis=0))
        market = self._market.outlook_at(self._market_size[at, 0])
        if not len(held):
            nothing = np.zeros((2, len(self.names)))
            return [Risk(nothing, nothing, np.zeros(2))] * len(weights)
        owns = [self._own_risks(held, w[held], horizon, probability, at) for w in weights]
        components = np.zeros((len(weights), _BATCHES, 2, len(self.names)))
        batches = self._changes(held, market, horizon, round(_IN_A_TAIL / probability), seed, at)
        for batch, changes in enumerate(batches):
            for found, w, own in zip(components, weights, owns, strict=True):
                found[batch][:, held] = _components(changes, w[held], own)
        # The outlooks were simulated too, and all the batches share their errors.
        relative = market.errors(horizon, probability) / market.risk(horizon, probability)
        risks = []
        for found, w, own in zip(components, weights, owns, strict=True):
            shared = found.mean(axis=0) * relative[:, None]
            for place, (pull, _, error) in own.items():
                column = held[place]
                shared[:, column] += pull * (abs(w[column]) * error - shared[:, column])
            errors = np.hypot(_error_of_mean(found.sum(axis=-1)), shared.sum(axis=-1))
            risks.append(Risk(found.mean(axis=0), np.hypot(_error_of_mean(found), shared), errors))
        return risks

    def _changes(
        self, held: np.ndarray, market: Outlook, horizon: int, count: int, seed: int, at: int
    ) -> Iterator[np.ndarray]:
        """Batches of simple returns since the last prices, by (scenario, member)."""
        rng = np.random.default_rng([seed, self.dates[at].toordinal(), horizon])
        rows, last = self._rows(at, seed)[:, np.append(held, -1)], self._marks.last[at, held]
        # Beyond two blocks the sum keeps its shape, since volatility clusters.
        lengths = [x for x in (min(horizon, _BLOCK), min(horizon - _BLOCK, _BLOCK)) if x > 0]
        blocks = [
            _summed(rows, min(length, len(rows) // 20 + 1)) * (length / sum(lengths)) ** 0.5
            for length in lengths
        ]
        sizes, hidden = self._remainder_sizes(held, horizon, at).astype(np.float32)
        stale = np.flatnonzero(hidden)
        betas = self._betas[at, held].astype(np.float32)
        unseen = (self._market_logs[at, 0] - self._market_logs[last, 0]) * (last >= 0)
        for _ in range(_BATCHES):
            scores = reduce(np.add, (x[rng.integers(len(x), size=count)] for x in blocks))
            # The market's draws come from its tracker, and meet rows in which it did about as well.
            order = np.argsort(scores[:, -1] + _PAIRING_NOISE * rng.normal(size=count))
            moves = np.empty((count, 1), np.float32)
            chances = (np.arange(count) + rng.random(count)) / count
            moves[order, 0] = market.returns(horizon, chances)
            # The rows have no tail beyond their worst, and this gives them one.
            normals = rng.standard_normal((count, 1), np.float32)
            noise = np.exp(_SIZE_NOISE * normals - _SIZE_NOISE**2)
            logs = scores[:, :-1] * sizes * noise + (moves + unseen.astype(np.float32)) * betas
            # What a stale price hides has already happened, on other days than these.
            logs[:, stale] += rows[:, stale][rng.integers(len(rows), size=count)] * hidden[stale]
            yield np.exp(logs, out=logs) - 1

    def _rows(self, at: int, seed: int) -> np.ndarray:
        """Past remainders with no mean, and last the market's own scores."""
        if self._pool is None or self._pool[0] != (at, seed):
            past = slice(max(at - self._window, 0), at)
            rows = pd.DataFrame(self._remainders[past]).bfill(limit=_LONGEST_SPAN).to_numpy()
            # Where a member had no price, nothing is known of its ties to the others.
            is_known = (self._marks.last[past] >= 0) & ~np.isnan(rows)
            rows = np.where(is_known, rows, 0.0)
            noise = np.random.default_rng(seed).standard_t(_DF, np.sum(~is_known))
            rows[~is_known] = noise * (1 - 2 / _DF) ** 0.5
            rows = np.hstack([rows, self._market_scores[past]])
            self._pool = (at, seed), (rows - rows.mean(axis=0)).astype(np.float32)
        return self._pool[1]

    def _periods_ahead(self, horizon: int, at: int) -> np.ndarray:
        """Each member's own."""
        ahead = horizon * self.paces
        if self._rhythm.gap == 0:  # A coin trades on while the others are shut.
            today = np.datetime64(self.dates[at].date())
            end = np.busday_offset(today, horizon, "backward", self._rhythm.weekmask)
            ahead[(self.paces > 1.2) & (self.paces < 1.6)] = (end - today).astype(int)
        return ahead

    def _remainder_sizes(self, held: np.ndarray, horizon: int, at: int) -> np.ndarray:
        """Those of the periods ahead, and those that have passed since each one's last price."""
        ahead = self._periods_ahead(horizon, at)[held]
        outlooks, growths = [self._members[column].outlook for column in held], []
        for periods in (ahead, ahead + (self.unpriced(at) * self.paces)[held]):
            pairs = zip(outlooks, periods, strict=True)
            growths.append([count**0.5 if x is None else x.growth(count) for x, count in pairs])
        parts = np.sqrt(np.diff(np.square(growths), axis=0, prepend=0).clip(min=0))
        return (self._sizes[at] * self._shares[at] * ~self._is_market)[held] * parts

    def _own_risks(
        self, held: np.ndarray, w: np.ndarray, horizon: int, probability: float, at: int
    ) -> dict[int, tuple[float, np.ndarray, np.ndarray]]:
        """By place among the `held`: how far to go towards its own tracker's risk, and that risk.

        One holding alone gets just that. The pull falls as the square of its share.
        """
        sizes, found = np.abs(w) * (self._sizes[at] * self.paces**0.5)[held], {}
        ahead, is_fresh = self._periods_ahead(horizon, at), self.unpriced(at) == 0
        for place in np.flatnonzero((shares := sizes / sizes.sum()) > _LARGE_SHARE):
            member, column = self._members[held[place]], held[place]
            if member.outlook is not None and (is_fresh[column] or self._is_market[column]):
                pull = (shares[place] ** 2 - _LARGE_SHARE**2) / (1 - _LARGE_SHARE**2)
                is_past = at < len(self.dates) - 1
                outlook = member.outlook_at(self._sizes[at, column]) if is_past else member.outlook
                asked = ahead[column], probability, bool(w[place] < 0)
                found[int(place)] = pull, outlook.risk(*asked), outlook.errors(*asked)
        return found


def _volatilities(members: list[Member], marks: Marks) -> np.ndarray:
    """As predicted at each one's last fresh price. Before any prediction, the first."""
    columns = [x.history["volatility"].bfill().to_numpy() for x in members]
    return np.column_stack(
        [x[rows.clip(min=0)] for x, rows in zip(columns, marks.rows.T, strict=True)]
    )


def _discounted(terms: np.ndarray, prior: np.ndarray | float, is_seen: np.ndarray) -> np.ndarray:
    """Running sums, from before the first term on. They forget only when they see a new one."""
    decays = np.where(is_seen, 0.5 ** (1 / _HALF_LIFE), 1.0)
    steps = zip(decays, np.where(is_seen, terms, 0.0), strict=True)
    start = np.broadcast_to(_PRIOR_PERIODS * prior, terms.shape[1:])
    return np.array([*accumulate(steps, lambda total, x: x[0] * total + x[1], initial=start)])


def _betas(
    returns: np.ndarray, sizes: np.ndarray, moves: np.ndarray, market_sizes: np.ndarray
) -> np.ndarray:
    """By regression on the market's moves, each weighted by its inverse predicted variance."""
    is_seen, scores = ~np.isnan(sizes), (moves / market_sizes).clip(-_CLIP, _CLIP)
    products = returns.clip(-_CLIP * sizes, _CLIP * sizes) / market_sizes * scores
    first = (sizes / market_sizes)[is_seen.argmax(axis=0), range(sizes.shape[1])]
    prior = np.nan_to_num(_PRIOR_CORRELATION * first, nan=1.0)
    return _discounted(products, prior, is_seen) / _discounted(scores**2, 1.0, is_seen)


def _shares(remainders: np.ndarray) -> np.ndarray:
    """The part of each member's volatility that the market has lately left unexplained."""
    is_seen, squares = ~np.isnan(remainders), np.minimum(remainders**2, _CLIP**2)
    sums = _discounted(squares, 1 - _PRIOR_CORRELATION**2, is_seen)
    return np.sqrt(sums / _discounted(np.ones(squares.shape), 1.0, is_seen)).clip(min=0.02)


def _summed(rows: np.ndarray, length: int) -> np.ndarray:
    """Over so many periods in a row, round a circle, and divided by the root of their number."""
    sums = reduce(np.add, (np.roll(rows, lag, axis=0) for lag in range(length))) / length**0.5
    # A remainder that stands for each period of its span must not pass for a trend.
    is_repeated = np.mean(rows[1:] == rows[:-1], axis=0) > 0.1
    return sums * np.where(is_repeated, rows.std(axis=0) / sums.std(axis=0).clip(min=1e-20), 1)


def _components(
    changes: np.ndarray,
    weights: np.ndarray,
    own: Mapping[int, tuple[float, np.ndarray, np.ndarray]],
) -> np.ndarray:
    """Euler's: each member's mean loss in the scenarios around the quantile, and beyond it."""
    order = _worst(changes @ -weights.astype(np.float32))
    components = -_TAIL_WEIGHTS @ changes[order] * weights
    for place, (pull, wanted, _) in own.items():
        losses = -changes[:, place] * np.sign(weights[place])
        alone, size = _TAIL_WEIGHTS @ losses[_worst(losses)], abs(weights[place])
        passed_on = (components[:, place] / alone).clip(-size, size)
        components[:, place] += pull * (wanted - alone) * passed_on
    return components


def _worst(losses: np.ndarray) -> np.ndarray:
    places = np.argpartition(-losses, len(_RANKS) - 1)[: len(_RANKS)]
    return places[np.argsort(-losses[places])]


def _error_of_mean(batches: np.ndarray) -> np.ndarray:
    return batches.std(axis=0, ddof=1) / len(batches) ** 0.5
