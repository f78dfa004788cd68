"""From a table's dated prices to one close for each date, with remarks on all that is left out."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..._support.remedies import Setting
from ..series import moment

_SUSPICIOUS_JUMP = 5


def name_rows(numbers: Sequence[int]) -> str:
    listed = ", ".join(map(str, numbers[:12])) + (", ..." if len(numbers) > 12 else "")
    return f"row {listed}" if len(numbers) == 1 else f"{len(numbers)} rows ({listed})"


def one_price_per_date(
    frame: pd.DataFrame, name: str, repeated: str | None
) -> tuple[pd.DataFrame, list[str]]:
    """`frame` has each `price` and `row` by date, and any `volume` that decides repeats."""
    remarks = []

    def without(unwanted: np.ndarray, reason: str) -> pd.DataFrame:
        if unwanted.any():
            remarks.append(f"left out {name_rows(list(frame['row'][unwanted]))} {reason}")
        return frame[~unwanted]

    frame = without(frame["price"].isna().to_numpy(), "with no price")
    frame = without((frame["price"] == 0).to_numpy(), "of zeros, as on days of suspended trading")
    if frame.empty:
        raise ValueError(f"{name!r} holds no prices. Choose another with {Setting('column')}")
    if repeated:
        frame = without(_losers(frame, repeated), "whose date is repeated")
    copies = frame.reset_index(names="date").duplicated(["date", "price"]).to_numpy()
    frame = without(copies, "with a date and price already seen")
    if frame.index.has_duplicates:
        dates = frame.index[frame.index.duplicated()].unique()
        first, second = frame.loc[dates[0]].iloc[:2].itertuples()
        count = "1 date is" if len(dates) == 1 else f"{len(dates):,} dates are"
        raise ValueError(
            f"{count} repeated with different prices: {moment(dates[0])} is repeated with "
            f"{first.price} in row {first.row} and {second.price} in row {second.row}. Say which "
            f"to keep with {Setting('repeated')}: the file's 'first' or 'last', or the one of "
            f"most 'volume'. If they are different securities, use {Setting('symbol')}"
        )
    steps = np.sign(np.diff(frame.index.asi8))
    if len(against := np.flatnonzero(steps != (1 if steps.sum() >= 0 else -1))):
        row = frame["row"].iloc[against[0] + 1]
        remarks.append(f"the dates are out of order at row {row}, and were sorted; check them")
    frame = frame.sort_index()
    jumps = np.log(frame["price"]).diff().abs() > np.log(_SUSPICIOUS_JUMP)
    if jumps.any():
        where = name_rows(list(frame["row"][jumps]))
        remarks.append(f"the price changes over {_SUSPICIOUS_JUMP}-fold at {where}; check it")
    return frame, remarks


def _losers(frame: pd.DataFrame, repeated: str) -> np.ndarray:
    if repeated != "volume":
        return frame.index.duplicated(keep=repeated)
    order = np.argsort(-frame["volume"].fillna(0).to_numpy(), kind="stable")
    return frame.index[order].duplicated()[np.argsort(order)]
