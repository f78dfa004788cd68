"""`pymc-sve report`, and its page in a real browser."""

import io
import os
import re
import shlex
import shutil
from contextlib import redirect_stdout
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import brownian_bars, build, main
from playwright.sync_api import sync_playwright
from scipy import stats

from pymc_sve import sve_log_volatility
from pymc_sve._analysis.verdicts import Verdict
from pymc_sve._cli.flags import parse
from pymc_sve._cli.inputs import read, read_with_any_ranges
from pymc_sve._cli.messages import Notes
from pymc_sve._cli.report import findings
from pymc_sve._cli.sampling import check_drift
from pymc_sve._model.graph.structure import Structure

NAME = "<img src=x onerror=alert(1)> {{ 7 * 7 }} & " + "long" * 20 + ".csv"
HEADING = "Close <i>last</i>"
BARS = brownian_bars(60)


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    BARS.rename(columns={"close": HEADING}).to_csv(folder / NAME)
    command = ["report", str(folder / NAME), "--out", str(folder / "new" / "report.html")]
    with redirect_stdout(io.StringIO()) as printed, pytest.MonkeyPatch.context() as patch:
        patch.setattr("pymc_sve._sampler.attempts._SHORT", (10, 0))
        patch.setattr("pymc_sve._sampler.attempts._LONG", (100, 60))
        assert main([*command, "--seed", "0", "--probability", "0.1", "--zero-mean"]) == 0
    return SimpleNamespace(file=folder / "new/report.html", printed=printed.getvalue())


@pytest.fixture(scope="module")
def browser():
    found = [*filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome")))]
    if not found and not os.environ.get("BROWSER_NEEDED"):
        pytest.skip("No Chromium or Chrome is on the path.")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=found[0])


@pytest.mark.lengthy
def test_it_shows_progress_and_leaves_one_file(report):
    assert "[1/5] Fitting 59 log returns and their ranges" in report.printed
    assert "Sampling again" in report.printed
    assert list(report.file.parent.iterdir()) == [report.file]


@pytest.mark.parametrize("width", [1200, 340])
@pytest.mark.lengthy
def test_the_page_stands_alone_and_fits_the_screen(report, browser, width):
    page, requests, errors = browser.new_page(viewport={"width": width, "height": 800}), [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: errors.append(message.text))
    page.goto(report.file.as_uri())
    for summary in page.locator("summary").all():
        summary.click()
    assert [url for url in requests if not url.startswith("data:")] == [report.file.as_uri()]
    assert not errors
    assert page.evaluate("document.documentElement.scrollWidth") == width
    pictures = page.eval_on_selector_all("img", "all => all.map(x => [x.naturalWidth, x.alt])")
    assert len(pictures) == 7
    assert all(alt and (0 < drawn < 1000) == (width < 640) for drawn, alt in pictures)

    assert page.inner_text("h1") == f"Volatility of {NAME}"
    assert HEADING in page.inner_text("#run")
    repeated = parse(shlex.split(page.inner_text("#command"))[1:])
    assert (str(repeated.prices), str(repeated.out), repeated.seed) == (NAME, "report.html", 0)

    now, _, losses, roughness, trust = page.locator("#answers dd").all_inner_texts()
    # The bars' volatility is 1% a day. These bounds catch wrong units, and claim no more.
    assert 10 < float(re.search(r"about ([\d.]+)% a year", now)[1]) < 25
    assert 1 < float(re.search(r"5% chance of losing more than ([\d.]+)%", losses)[1]) < 2.6
    assert 1.5 < float(re.search(r"97.5% expected shortfall is ([\d.]+)% over 1 ", losses)[1]) < 3.5
    chances = page.locator("#losses td:nth-child(2)").all_inner_texts()
    assert chances == 2 * ["1%", "2.5%", "5%", "10%"]
    breaches = [row.split("\t") for row in page.locator("#breaches tr").all_inner_texts()[1:]]
    falls = -100 * BARS["close"].pct_change()
    assert f"{falls.idxmax():%Y-%m-%d}" in [row[0] for row in breaches]
    for date, loss, limit in breaches:
        assert float(limit[:-1]) <= float(loss[:-1]) == pytest.approx(falls[date], rel=0.01)
    assert f"{len(breaches)} breaches, 5.9 expected" in page.inner_text("#checks")
    assert "mean return" not in page.inner_text("#estimates")
    assert "clearly rough" not in roughness
    assert trust.startswith("Do not rely") and page.inner_text("#warnings").count("--draws") == 1


def test_losses_are_shares_of_the_value():
    returns = np.random.default_rng(0).normal(0, 0.2, (1, 200_000, 4))
    forecasts = xr.Dataset(
        {"returns": (("chain", "draw", "horizon"), returns)}, {"horizon": [1, 2, 3, 4]}
    )
    known = SimpleNamespace(forecasts=forecasts, tested=xr.Dataset({}, {"probability": [0.05]}))
    row = findings.losses(known).loc[4, 0.05][["value_at_risk", "expected_shortfall"]]
    value = stats.lognorm(0.4)
    exact = [1 - value.ppf(0.05), 1 - value.expect(ub=value.ppf(0.05), conditional=True)]
    # Four standard errors of a 5% quantile.
    np.testing.assert_allclose(row, 100 * np.array(exact), atol=4 * 100 * 0.52 * 0.4 * 2.11 / 447)


def test_the_losses_sentence_names_gains_and_a_periods_length(tmp_path):
    stale = brownian_bars(400)["close"].where(np.random.default_rng(0).random(400) < 1 / 3)
    stale.ffill().dropna().to_csv(tmp_path / "a.csv")
    with Notes(quiet=True):
        command = ["report", str(tmp_path / "a.csv"), "--out", "a", "--zeros", "drop"]
        data = read(parse(command), False)
    rows = pd.MultiIndex.from_product([[1, 4], [0.01, 0.025, 0.05]])
    at_risk = [0.996, 0.5, -0.000012, 12.3, 5.0, -0.5]
    losses = pd.DataFrame({"value_at_risk": at_risk, "expected_shortfall": -1.0}, rows)
    known = {"forecasts": SimpleNamespace(sizes={"horizon": 4}), "clock": data.clock(None)}
    mean_gap = np.diff(np.flatnonzero(stale.notna())[1:]).mean()
    assert findings.risk(SimpleNamespace(data=data, **known), losses) == (
        "In the next period there is a 5% chance of gaining less than 0.000012%, and a 1% chance "
        "of losing more than 1.0%. Over 4 periods those are the chances of gaining less than 0.50% "
        "and of losing more than 12%. A period here runs from one fitted price to the next, which "
        f"is about {mean_gap:.1f} trading days."
    )


@pytest.mark.parametrize("drift, told", [(0.002, ""), (0.003, "+1.2%"), (-0.01, "much larger")])
def test_a_trend_that_moves_the_losses_is_warned_of(drift, told):
    returns = np.random.default_rng(0).normal(drift, 0.01, (1, 50_000, 4))
    with Notes(quiet=True) as notes:
        check_drift(xr.Dataset({"returns": (("chain", "draw", "horizon"), returns)}))
    assert [told in text for text in notes.texts] == [True] * bool(told)


def test_trust_falls_with_each_kind_of_trouble():
    good, bad = Verdict("kurtosis", "", True), Verdict("skewness", "", False)
    assert findings.trust([good, good], []).grade == "good"
    assert "in sample" in findings.trust([good, good], []).sentence
    assert findings.trust([good, good], ["a hole"]).sentence.endswith("Read the warning below.")
    assert "1 of 2 checks in sample: skewness." in findings.trust([good, good, bad], [])[1]
    assert findings.trust([bad, good], []).grade == "bad"


@pytest.mark.parametrize(
    "table, flags, reason",
    [
        (BARS[["close"]], [], "which columns hold"),
        (BARS.assign(**dict.fromkeys(["open", "high", "low"], BARS["close"])), [], "only closes"),
        (brownian_bars(300, steps=1), [], "erratic"),
        (BARS, ["--no-ranges"], ""),
    ],
)
def test_without_usable_ranges_it_takes_the_closes(tmp_path, table, flags, reason):
    table.to_csv(tmp_path / "a.csv")
    options = parse(["report", str(tmp_path / "a.csv"), "--out", "a.html", *flags])
    data = read_with_any_ranges(options)
    assert data.measure is None and reason in data.why_no_ranges
    assert "Cannot read" not in data.why_no_ranges
    assert options.argv[-2:] == ["--seed", str(options.seed)]


@pytest.mark.parametrize(
    "flags, message",
    [
        ("a.csv --out a.csv --overwrite", "the prices themselves"),
        ("a.csv --out .", "is a folder"),
        ("a.csv --out b.csv", "add --overwrite"),
        ("b.csv --out b.html", "Give it as --periods-per-year"),
    ],
)
def test_it_stops_before_sampling(tmp_path, monkeypatch, capsys, flags, message):
    monkeypatch.chdir(tmp_path)
    BARS.to_csv("a.csv")
    BARS.set_axis(pd.date_range("2022-01-03", periods=60, freq="h")).to_csv("b.csv")
    assert main(["report", *flags.split()]) == 1
    printed = capsys.readouterr()
    assert message in printed.err and "Fitting" not in printed.out


@pytest.mark.parametrize(
    "command, frozen, returns, stale",
    [
        ("report", 6, 59, 6),
        ("report", 1, 59, 0),
        ("report --zeros stale", 1, 59, 1),
        ("report --zeros keep --no-ranges", 6, 59, 0),
        ("report --zeros drop", 2, 57, 0),
        ("fit", 6, 59, 6),
        ("fit --ranges", 6, 59, 6),
        ("fit --model square-root", 6, 59, 6),
        ("fit --ranges --zeros drop", 6, 53, 0),
    ],
)
def test_a_frozen_price_is_spanned_and_filled_weekends_are_left_out(
    tmp_path, command, frozen, returns, stale
):
    def data_of(dates):
        traded = BARS.drop(BARS.index[20 : 20 + frozen]).reindex(dates)
        closes = traded["close"].ffill()
        traded.apply(lambda column: column.fillna(closes)).to_csv(tmp_path / "a.csv")
        options = parse([*command.split(), str(tmp_path / "a.csv"), "--out", "out"])
        with Notes(quiet=True) as notes:
            is_report = options.command == "report"
            data = read_with_any_ranges(options) if is_report else read(options, options.ranges)
            model, _ = build(data.returns, sve_log_volatility, scale="auto", **data.arguments)
        assert not notes.texts
        return data, Structure(model).problem

    data, problem = data_of(BARS.index)
    assert (len(problem.data), problem.stale.sum()) == (returns, stale)
    assert (f"{stale} of the 59 periods have no fresh price" in data.stale_note) == (stale > 0)
    assert data.has_ranges == (
        command.endswith(("report", "stale", "drop")) or "--ranges" in command
    )
    if "keep" not in command:
        data, filled = data_of(pd.date_range(*BARS.index[[0, -1]], name="date"))
        pd.testing.assert_frame_equal(filled.data, problem.data, check_freq=False)
        assert data.clock(None).periods_per_year == 252
