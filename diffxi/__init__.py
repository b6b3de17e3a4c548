"""Learn the estimation-error matrix Ξ of a robust portfolio by gradient descent."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from diffxi._version import __version__
from diffxi.errors import DiffxiError

if TYPE_CHECKING:
    from diffxi.api.allocate.run import allocate as allocate
    from diffxi.api.backtest import backtest as backtest
    from diffxi.api.compare import compare as compare
    from diffxi.api.fit import fit as fit
    from diffxi.data import read_returns as read_returns
    from diffxi.evaluation.backtest import Backtest as Backtest
    from diffxi.interop.handover import hand_over as hand_over
    from diffxi.interop.sklearn import RobustPortfolio as RobustPortfolio
    from diffxi.layer import RobustLayer as RobustLayer
    from diffxi.layer import robust_weights as robust_weights
    from diffxi.layer import solve as solve
    from diffxi.models.interface import ModelInputs as ModelInputs
    from diffxi.models.interface import ModelOutputs as ModelOutputs
    from diffxi.paper.penalised import penalised_weights as penalised_weights
    from diffxi.paper.theory import certificate as certificate
    from diffxi.paper.theory import multipliers as multipliers
    from diffxi.paper.theory import theorem1_xi as theorem1_xi
    from diffxi.paper.theory import theorem2_xi as theorem2_xi
    from diffxi.paper.theory import theorem3_xi as theorem3_xi
    from diffxi.paper.theory import worst_case_mu as worst_case_mu
    from diffxi.policy.allocation import Allocation as Allocation
    from diffxi.problem import Exposures as Exposures
    from diffxi.problem import FactorCovariance as FactorCovariance
    from diffxi.problem import Solution as Solution
    from diffxi.problem import Status as Status
    from diffxi.storage.exports import load as load
    from diffxi.storage.learned import LearnedXi as LearnedXi

# Each name is imported on first use, so that `diffxi --help` does not wait for torch.
_HOMES = {
    "allocate": "api.allocate.run",
    "backtest": "api.backtest",
    "compare": "api.compare",
    "Allocation": "policy.allocation",
    "Backtest": "evaluation.backtest",
    "LearnedXi": "storage.learned",
    "fit": "api.fit",
    "hand_over": "interop.handover",
    "load": "storage.exports",
    "ModelInputs": "models.interface",
    "ModelOutputs": "models.interface",
    "RobustLayer": "layer",
    "RobustPortfolio": "interop.sklearn",
    "certificate": "paper.theory",
    "multipliers": "paper.theory",
    "penalised_weights": "paper.penalised",
    "read_returns": "data",
    "robust_weights": "layer",
    "solve": "layer",
    "Exposures": "problem",
    "FactorCovariance": "problem",
    "Solution": "problem",
    "Status": "problem",
    "theorem1_xi": "paper.theory",
    "theorem2_xi": "paper.theory",
    "theorem3_xi": "paper.theory",
    "worst_case_mu": "paper.theory",
}

__all__ = ["DiffxiError", "__version__", *_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'diffxi' has no attribute {name!r}")
    return getattr(import_module(f"diffxi.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
