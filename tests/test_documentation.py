"""The documentation's code and the examples run, at small sizes, and the reference is whole."""

import inspect
import json
import re
import runpy
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from helpers import Inline, shallow_nuts, simulated_returns
from matplotlib import pyplot

import pymc_sve

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def code_of(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))


@pytest.fixture(autouse=True)
def small(monkeypatch, tmp_path):
    sample, multilevel = pm.sample, pymc_sve.sample_multilevel
    quick = {"tune": 40, "chains": 2, "cores": 1, "progressbar": False, "random_seed": 0}

    def short_sample(draws=0, **options):
        model = pm.modelcontext(options.get("model"))
        if "sve_increments" not in model.named_vars and "step" not in options:
            options["step"] = shallow_nuts(model)
        return sample(60, **options | quick)

    monkeypatch.setattr(pm, "sample", short_sample)
    loose = {"target_mcse": 10.0, "chains": 1, "executor": Inline(), "random_seed": 0}
    patched = lambda build, **options: multilevel(build, **options | loose)  # noqa: E731
    monkeypatch.setitem(vars(pymc_sve), "sample_multilevel", patched)
    monkeypatch.setitem(vars(pymc_sve), "backtest", partial(pymc_sve.backtest, draws=4))
    monkeypatch.chdir(tmp_path)
    closes = np.exp(simulated_returns(40).cumsum() / 100).rename("Close")
    closes.set_axis(pd.bdate_range("2020-01-01", periods=40)).to_csv("prices.csv")
    stocks = {"AAPL": closes, "KO": closes * closes[::-1].to_numpy()}
    pd.DataFrame(stocks).set_axis(pd.bdate_range("2020-01-01", periods=40)).to_csv("stocks.csv")
    monkeypatch.setattr(pymc_sve.Book, "fit", partial(pymc_sve.Book.fit, draws=60, executor=1))
    yield
    pyplot.close("all")


@pytest.mark.parametrize(
    "page",
    [PAGES[0], *(pytest.param(x, marks=pytest.mark.lengthy) for x in PAGES[1:] if code_of(x))],
    ids=lambda page: page.name,
)
def test_the_code_of_a_page_builds_a_model(page):
    names = {}
    exec(compile(code_of(page), page.name, "exec"), names)
    assert "lam" in names["sv"].parameter_names


@pytest.mark.parametrize(
    "command, printed, saved",
    [
        (
            "examples/demo.py",
            "rho",
            [
                "log_pair.png",
                "log_trace.png",
                "paper_pair.png",
                "paper_trace.png",
                "volatility.png",
            ],
        ),
        ("examples/paper.py --periods 20 --levels 3 4", "for the volatility model", []),
        ("examples/carbon.py --end 1958", "Bayes factor", ["carbon.png"]),
        ("examples/highs_and_lows.py --days 30", "log score", ["highs_and_lows.png"]),
        ("examples/multilevel.py --periods 20 --finest 3", "Long-run variance: Estimate", []),
        ("examples/nile.py --years 35 --finest 2", "flow lost: Estimate", []),
        ("examples/portfolio.py --days 30", "chance of a loss above", []),
    ],
)
@pytest.mark.lengthy
def test_an_example_runs(command, printed, saved, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", command.split())
    runpy.run_path(str(ROOT / sys.argv[0]), run_name="__main__")
    assert printed in capsys.readouterr().out
    assert sorted(file.name for file in Path("output").glob("*")) == saved


@pytest.mark.lengthy
def test_the_notebook_runs(monkeypatch):
    from arch.data import sp500

    prices = sp500.load()
    monkeypatch.setattr(sp500, "load", lambda: prices["2018-05":"2018-08"])
    cells, names = json.loads((ROOT / "examples/tour.ipynb").read_text())["cells"], {}
    for cell in cells:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    assert np.isfinite(names["comparison"].to_numpy()).all()
    assert list(names["comparison"].index) == ["rough", "classical"]


def test_the_reference_has_every_public_name_with_its_arguments():
    reference = (ROOT / "docs/reference.md").read_text()
    rows = dict(re.findall(r"^\| `(\w+)(.*?)` \|", reference, re.MULTILINE))
    assert sorted(rows) == sorted(pymc_sve.__all__)
    for name, listed in rows.items():
        public = pymc_sve.__getattr__(name)
        parameters = inspect.signature(
            public.__init__ if inspect.isclass(public) else public
        ).parameters
        assert not listed or re.findall(r"\w+", listed) == [p for p in parameters if p != "self"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", page.read_text()):
        assert (page.parent / target).exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text(), re.MULTILINE)
            assert anchor in [
                re.sub("[?']", "", heading.lower().replace(" ", "-")) for heading in headings
            ]
