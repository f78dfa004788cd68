"""From a fit to answers: forecasts, risk, backtests, evidence, checks and their plots."""
