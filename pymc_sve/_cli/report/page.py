"""The report as one page of HTML, which loads nothing from outside."""

import hashlib
import platform
import shlex
from argparse import Namespace
from importlib import metadata
from pathlib import Path

import jinja2

from ... import __version__
from ..._data.series import moment
from ..inputs import span
from . import findings
from .analysis import Results
from .pictures import breaches_of

_LIBRARIES = ("pymc", "numpy", "numba")


def page_of(results: Results, options: Namespace, warnings: list[str]) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"figure": findings.figure, "span": span, "moment": moment}
    losses, verdicts = findings.losses(results), findings.verdicts(results)
    return environment.get_template("report.html.jinja").render(
        title=" ".join([options.prices.name, *(options.symbol or [])]),
        results=results,
        options=options,
        sentences={
            "Now": findings.now(results),
            "Forecast": findings.ahead(results),
            "Losses": findings.risk(results, losses),
            "Roughness": findings.roughness(results),
        },
        trust=findings.trust(verdicts, warnings),
        warnings=warnings,
        losses=losses,
        breaches=breaches_of(results.tested, options.probability).query("breach"),
        verdicts=verdicts,
        factor=results.rough.evidence - results.classical.evidence,
        pictures=results.pictures,
        level=int(results.described["median"]["level"]),
        sizes=results.trace["posterior"].sizes,
        command=_command(options),
        digest=hashlib.sha256(options.prices.read_bytes()).hexdigest(),
        versions={
            "pymc-sve": __version__,
            "Python": platform.python_version(),
            **{name: metadata.version(name) for name in _LIBRARIES},
        },
    )


def _command(options: Namespace) -> str:
    """With bare file names, since a page is passed on and paths tell of the user's machine."""
    words = ["pymc-sve"]
    for word in options.argv:
        path = word.removeprefix("--out=")
        is_file = Path(path) in (options.prices, options.out)
        words.append(word.removesuffix(path) + Path(path).name if is_file else word)
    return shlex.join(words)
