"""The whole public interface. The modules that define these names are private."""

from jaxdfo.models.estimate import Estimate, estimate
from jaxdfo.models.fit import Fit, fit
from jaxdfo.models.gradient import value_and_grad
from jaxdfo.models.quadratic import Quadratic
from jaxdfo.optimize.minimize import minimize
from jaxdfo.optimize.optimizer import Optimizer
from jaxdfo.optimize.result import History, Result
from jaxdfo.optimize.scipy_adapter import scipy_method
from jaxdfo.optimize.step import trust_region_step
from jaxdfo.recovery.bases import canonical_matrix, psi_matrix
from jaxdfo.recovery.certify import Verdict, certify
from jaxdfo.recovery.recover import Recovery, recover
from jaxdfo.recovery.rip import RipConstant, rip_constant
from jaxdfo.recovery.sample_law import samples_needed
from jaxdfo.studies.comparison import plot_comparison
from jaxdfo.studies.design.trials import Trial, draw_trial
from jaxdfo.studies.study import Study
from jaxdfo.studies.sweep import sweep
from jaxdfo.studies.threshold import find_threshold
from jaxdfo.version import VERSION as __version__

__all__ = [
    "Estimate",
    "Fit",
    "History",
    "Optimizer",
    "Quadratic",
    "Recovery",
    "Result",
    "RipConstant",
    "Study",
    "Trial",
    "Verdict",
    "__version__",
    "canonical_matrix",
    "certify",
    "draw_trial",
    "estimate",
    "find_threshold",
    "fit",
    "minimize",
    "plot_comparison",
    "psi_matrix",
    "recover",
    "rip_constant",
    "samples_needed",
    "scipy_method",
    "sweep",
    "trust_region_step",
    "value_and_grad",
]
