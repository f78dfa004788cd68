"""Simulated members whose law is known, and books of them that need no fit."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

import pymc_sve as sve
from pymc_sve._book.folder import with_members
from pymc_sve._book.member import Member
from pymc_sve._book.outlook import HORIZONS, SCORES, Outlook
from pymc_sve._data.calendar import clock_of
from pymc_sve._storage.archive import Archive

DATES = pd.bdate_range("2016-01-04", periods=1200, name="date")
NAMES = ["A", "B", "C", "D", "E"]
BETAS, OWN = np.array([1.0, 0.6, 1.4, 0.9, 1.1]), np.array([0.01, 0.006, 0.02, 0.012, 0.01])
# A and E are of one sector.
COVARIANCE = 0.01**2 * np.outer(BETAS, BETAS) + np.diag(OWN**2)
COVARIANCE[0, 4] = COVARIANCE[4, 0] = COVARIANCE[0, 4] + 0.7 * 0.01**2
STEPS = np.random.default_rng(0).multivariate_normal(np.zeros(5), COVARIANCE, len(DATES))
PRICES = pd.DataFrame(50 * np.exp((STEPS - STEPS.mean(axis=0)).cumsum(axis=0)), DATES, NAMES)


def true_losses(weights, horizon, covariance=COVARIANCE):
    """By (draw, member)."""
    logs = np.random.default_rng(1).multivariate_normal(np.zeros(5), horizon * covariance, 400_000)
    return -np.expm1(logs) * pd.Series(weights).reindex(NAMES, fill_value=0).to_numpy()


def true_limit(weights, horizon=1, probability=0.01):
    return np.quantile(true_losses(weights, horizon).sum(axis=1), 1 - probability)


def steady(task):
    """In place of a tracker: normal returns, with the volatility of the first thousand."""
    closes, fits = task.closes, steady.fits
    fits += [task.name] * task.is_fit
    size = np.sqrt(np.mean(np.diff(np.log(closes[:1000])) ** 2))
    spreads = size * np.sqrt(HORIZONS)
    member = replace(
        Member.unfitted(closes),
        history=closes.to_frame("close").assign(volatility=size, periods=1.0),
        recipe=task.recipe,
        outlook=Outlook(np.outer(spreads, SCORES), spreads, np.full(len(spreads), 1e5)),
        volatility_now=size,
        periods_per_year=clock_of(closes.index).periods_per_year,
        status="fitted" if task.is_fit else "updated",
    )
    return member, with_members(Archive({}, {}), "member", {task.name: member}).packed()


def book_of(prices=PRICES, **options):
    return sve.Book.fit(prices, random_seed=0, **options)


def limit(book, weights, **options):
    return float(book.risk(weights, **options)["value_at_risk"])


Z = stats.norm.isf(0.01)
