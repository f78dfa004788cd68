"""The public names that need PyMC. Importing them also offers ParticleMetropolis to pm.sample."""

from pymc.step_methods import STEP_METHODS

from ._analysis.backtest import backtest as backtest
from ._analysis.describe import describe as describe
from ._analysis.diagnose import diagnose as diagnose
from ._analysis.evidence import log_evidence as log_evidence
from ._analysis.filter_health import filter_health as filter_health
from ._analysis.filtered import filtered as filtered
from ._analysis.forecast import forecast as forecast
from ._analysis.plots.diagnostics import plot_chains as plot_chains
from ._analysis.plots.diagnostics import plot_checks as plot_checks
from ._analysis.plots.diagnostics import plot_filter_health as plot_filter_health
from ._analysis.plots.diagnostics import plot_residuals as plot_residuals
from ._analysis.plots.over_time import plot_backtest as plot_backtest
from ._analysis.plots.over_time import plot_forecast as plot_forecast
from ._analysis.plots.over_time import plot_volatility as plot_volatility
from ._analysis.plots.smile import plot_smile as plot_smile
from ._analysis.predictive import predictive_checks as predictive_checks
from ._analysis.pricing import forward_variance as forward_variance
from ._analysis.pricing import implied_volatility as implied_volatility
from ._analysis.risk import tail_risk as tail_risk
from ._equations.equation import VolterraEquation as VolterraEquation
from ._equations.heston import sve_rough_heston as sve_rough_heston
from ._equations.log import sve_log_volatility as sve_log_volatility
from ._equations.simulate import simulate as simulate
from ._equations.square_root import sve_stochastic_volatility as sve_stochastic_volatility
from ._equations.state_space import sve_state_space as sve_state_space
from ._model.particle_filter import ParticleFilter as ParticleFilter
from ._model.parts.kernels import PowerKernel as PowerKernel
from ._model.parts.kernels import RoughKernel as RoughKernel
from ._multilevel.driver import sample_multilevel as sample_multilevel
from ._multilevel.posterior import MultilevelPosterior as MultilevelPosterior
from ._multilevel.posterior import combine_levels as combine_levels
from ._sampler.method import ParticleMetropolis as ParticleMetropolis
from ._support.pymc_internals import remember_indexes
from ._tracking.tracker import Tracker as Tracker

STEP_METHODS.append(ParticleMetropolis)
remember_indexes()
