"""The commands of a book: `track`, `risk` and `ledger`. Each gives its exit status."""

import io
import os
import sys
from argparse import Namespace
from collections.abc import Callable, Collection, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import pandas as pd

from .._book.book import Book
from .._book.evening_table import MEASURES, table_of
from .._book.folder import Folder
from .._book.member import DOUBTED, FAILED, MARKET, PORTFOLIO, Recipe
from .._data.prices.books import Listed, name_of, namesakes, series_in
from .._data.prices.cells import Hints
from .._data.prices.weights import listed_weights, weights_in
from .._data.series import moment
from .._storage.writing import write_whole
from .._support.spreadsheet import as_csv
from .files import prepare_folder
from .messages import one_line

_DIGITS, _SECONDS_TO_CONNECT = 4, 10


def track(options: Namespace) -> int:
    _check_writable(options.out, options.prices, b"value_at_risk_1", options.state)
    listed, folder = _listed(options), Folder(options.state)
    closes = {one.name: one.closes for one in listed}
    settings: dict[str, Any] = {
        "recipe": Recipe(*(getattr(options, name) for name in Recipe._fields)),
        "seed": options.seed,
        "probabilities": options.probability,
    }
    settings |= {"market_name": options.market} if options.market else {}
    with folder.locked(), ExitStack() as stack:
        book = Book._in_place(folder, **settings)
        if options.end and book.end and book.end.date().isoformat() > options.end:
            raise ValueError(
                f"{options.state} goes on to {moment(book.end)}, and is never rewound. For the "
                f"risk on {options.end}, give another --state."
            )
        known = {*book.series, *closes}
        weights = None if options.weights is None else _weights(options.weights, known)
        executor = stack.enter_context(_client(options.scheduler)) if options.scheduler else None
        start = "" if book.series else f", for a new book in {options.state}"
        _say(f"Read {len(closes)} series{start}.")
        book._update(closes, weights, options.accept, executor or options.cores, _say)
        book._commit(folder)
        remarks = {x.name: " ".join([*x.remarks, book._remarks.get(x.name, "")]) for x in listed}
        # Prices that wait are not forgotten when their series is missing from the files.
        names = [name for name in {**closes, **book._state.waiting} if name != MARKET]
        names += [PORTFOLIO] * (weights is not None)
        horizons = sorted({1, 10, *options.horizon})
        table = table_of(
            book._state, book._ledger, names, horizons, remarks, options.periods_per_year
        )
        table["note"] = [note and one_line(note) for note in table["note"]]
        write_whole(options.out, as_csv(table, _DIGITS))
    rows = table.drop_duplicates("series")
    failed = rows[rows["status"].isin([FAILED, DOUBTED])]
    for row in failed.itertuples():
        print(f"pymc-sve: error: {_printable(f'{row.series}: {row.note}')}", file=sys.stderr)
    _say(f"Wrote {options.out}: {rows['date'].count()} of {len(rows)} series have figures.")
    return int(len(failed) > 0)


def risk(options: Namespace) -> int:
    if options.out:
        _check_writable(
            options.out, [Path(options.weights[:255])], b'"weight","prob', options.state
        )
    book = Book.load(options.state)
    weights = _weights(options.weights, book.series)
    found = book.risk(weights, horizon=options.horizon, probability=options.probability)
    tables = []
    for p in options.probability:
        for horizon in found["horizon"].values:
            one = found.sel(probability=p, horizon=horizon)
            names = [measure + suffix for measure in MEASURES for suffix in ("", "_mcse")]
            rows = {x: 100 * one[f"component_{x}"].to_numpy() for x in names}
            parts = pd.DataFrame({"series": one["series"], "weight": 100 * one["weight"], **rows})
            total = [PORTFOLIO, parts["weight"].sum(), *(100 * float(one[x]) for x in names)]
            parts = parts.sort_values(MEASURES[1], ascending=False)
            table = pd.concat([pd.DataFrame([total], columns=parts.columns), parts])
            _say(
                f"After {moment(book.end)}, over {horizon} period(s), at {100 * p:g}%, in percent:"
            )
            _show(table)
            table.insert(2, "probability", p)
            table.insert(3, "horizon", horizon)
            tables.append(table)
    if options.out:
        write_whole(options.out, as_csv(pd.concat(tables), _DIGITS))
    if options.plot:
        from .._analysis.plots.book_risk import plot_contributions

        _save_plot(options.plot, lambda: plot_contributions(found.isel(probability=0, horizon=0)))
    return int(found.attrs["status"] == DOUBTED)


def ledger(options: Namespace) -> int:
    book = Book.load(options.state)
    if (tests := book.coverage()).empty:
        raise ValueError(
            f"The ledger in {options.state} has no rows yet. Run pymc-sve track first."
        )
    if options.plot:
        from .._analysis.plots.book_risk import plot_ledger

        _save_plot(options.plot, lambda: plot_ledger(book.ledger, options.series))
    _show(tests.reset_index())
    return 0


def _listed(options: Namespace) -> list[Listed]:
    hints = Hints(options.encoding, options.sheet, options.date_format, None)
    listed: list[Listed] = []
    for path in options.prices:
        try:
            listed += series_in(path, hints, options.column, options.decimal, options.repeated)
        except (ValueError, OSError) as error:
            listed.append(Listed(name_of(path), ValueError(one_line(error))))
    # A name is a tracker's only key, so namesakes would take turns at overwriting one.
    twice = set(namesakes(listed))
    for place, (name, closes, _) in enumerate(listed):
        if name in twice:
            closes = ValueError(
                "Several series have this name. Rename a file, a column or a symbol."
            )
        elif isinstance(closes, pd.Series) and (closes := closes.loc[: options.end]).empty:
            closes = ValueError(f"It has no price up to {options.end}. Give a later --end.")
        listed[place] = listed[place]._replace(closes=closes)
    return listed


def _weights(given: str, known: Collection[str]) -> pd.Series:
    if "=" in given and not Path(given[:255]).exists():
        return listed_weights(given, known)
    return weights_in(Path(given), Hints(None, None, None, None), known)


def _check_writable(path: Path, sources: Sequence[Path], mark: bytes, state: Path) -> None:
    """An earlier table, which has this `mark` in its heading, is replaced. Nothing else is."""
    remedy = "Give another --out, such as risk.csv."
    if path.resolve() == Folder(state).ledger.resolve():
        raise ValueError(f"{path} is the book's ledger. {remedy}")
    if os.path.lexists(path):
        if not path.is_file() or any(x.exists() and path.samefile(x) for x in sources):
            raise ValueError(f"{path} is a folder, a device or one of the files to read. {remedy}")
        with path.open("rb") as file:
            heading = file.readline(1000)
        if heading and mark not in heading:
            raise ValueError(f"{path} exists, and is no table of this command. {remedy}")
    prepare_folder(path.parent, remedy)


def _save_plot(path: Path, plot: Callable[[], Any]) -> None:
    import matplotlib

    matplotlib.use("agg")
    plot().figure.savefig(content := io.BytesIO(), format=path.suffix[1:], dpi=150)
    write_whole(path, content.getvalue())
    _say(f"Wrote {path}.")


def _client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise ValueError(
            '--scheduler needs Dask. Install it: pip install "dask[distributed]"'
        ) from None
    try:
        return Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"No Dask scheduler answers at {address} ({error}). Start one, or omit --scheduler."
        ) from None


def _show(table: pd.DataFrame) -> None:
    table = table.assign(series=table["series"].map(_printable))
    print(table.to_string(index=False, float_format="{:.3f}".format))


def _say(text: str) -> None:
    print(_printable(text), flush=True)


def _printable(text: str) -> str:
    return "".join(x if x.isprintable() else "?" for x in text)
