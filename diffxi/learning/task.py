"""A task: data, with settings whose defaults have been worked out from it."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch

from diffxi import limits
from diffxi.data import estimators
from diffxi.data.history import History, cash_like, digest_of
from diffxi.errors import DataError, InfeasibleError, InputError, quoted
from diffxi.learning import inputs
from diffxi.learning.devices import choose_device
from diffxi.learning.objectives import Objective
from diffxi.learning.risk import Risk
from diffxi.learning.settings import Settings
from diffxi.mandate import Group, Mandate
from diffxi.solvers.solver import RobustSolver, choose_backend

logger = logging.getLogger(__name__)

CAP_RATIO = 1.15  # of the default cap to equal weight's variance, as in the paper


@dataclass(frozen=True)
class Task:
    history: History
    settings: Settings
    mandate: Mandate
    given_sigma: pd.DataFrame | None
    warnings: list[str]  # of inputs that look wrong
    periods_per_year: float | None
    window: int
    steps: int
    batch_size: int
    held_out_trials: int
    backend: str
    device: torch.device
    dtype: torch.dtype

    @classmethod
    def of(cls, settings: Settings) -> "Task":
        history = inputs.read_history(settings)
        per_year = history.returns.attrs["periods_per_year"]
        if per_year is None and settings.max_volatility:
            raise InputError(
                "--max-volatility is yearly, but these returns have no dates. "
                "Give --periods-per-year, or use --max-variance."
            )
        if per_year is None:
            logger.warning(
                "The returns have no dates, so figures are per period. "
                "--periods-per-year gives them a year."
            )
        if settings.objective == "sharpe" and (cash := cash_like(history.returns)):
            raise InputError(
                f"{quoted(cash)} is almost riskless, and the Sharpe ratio here has no risk-free "
                "rate, so it would be best to hold nothing else. Give returns in excess of cash, "
                "or use another --objective."
            )
        sigma = inputs.read_sigma(settings, history.returns)
        warnings = list(inputs.suspicions(history, sigma))
        for warning in warnings:
            logger.warning("%s", warning)
        groups = [Group(name, tuple(g.assets), g.min, g.max) for name, g in settings.groups.items()]
        mandate = Mandate.of(
            history.assets, settings.min_weight, settings.max_weight, groups, settings.constraints
        )
        needs_cvxpy = mandate.needs_cvxpy or settings.cone_solver is not None
        device, dtype = choose_device(settings, needs_cvxpy)
        backend = choose_backend(settings.backend, device, needs_cvxpy)
        why = ", since only it takes these constraints" if mandate.needs_cvxpy else ""
        logger.info("Solving with the %s backend on %s%s.", backend, device, why)
        assets = len(history.assets)
        sizes = _default_sizes(assets, settings.is_historical, backend, mandate.needs_cvxpy)
        for name in sizes:
            sizes[name] = (
                sizes[name] if getattr(settings, name) is None else getattr(settings, name)
            )
        most = max(sizes["batch_size"], sizes["held_out_trials"], settings.fixed_trials or 0)
        limits.require_within(
            most * assets, limits.MAX_CELLS // 10, "Trials × assets", "Use fewer."
        )
        window = settings.window or (max(round(2 * per_year), 1) if per_year else 24)
        resolved = {
            "trials": "historical" if settings.is_historical else "simulated",
            "window": window,
            "checkpoint_every": settings.checkpoint_every or max(sizes["steps"] // 10, 1),
        }
        return cls(
            history,
            settings.model_copy(update=resolved | sizes),
            mandate,
            sigma,
            warnings,
            per_year,
            window,
            **sizes,
            backend=backend,
            device=device,
            dtype=dtype,
        )

    def complete(self) -> tuple["Task", str | None]:
        """The task without missing values, and a notice of what that left out."""
        history, notice = self.history.complete(self.settings.missing, self.warm_up)
        if len(history.returns) < 2:
            raise DataError("Training needs at least two dates with every return. Give more.")
        floors = zip(self.mandate.assets, self.mandate.lower, strict=True)
        if unmet := [name for name, floor in floors if floor > 0 and name not in history.assets]:
            notice = f"{notice} The minimum weight of {quoted(unmet)} is therefore not held."
        return replace(self, history=history), notice

    @property
    def warm_up(self) -> int:
        """The dates before the first trial."""
        return self.window if self.settings.is_historical and self.history.forecasts is None else 0

    @cached_property
    def digest(self) -> str:
        history = self.history
        return digest_of(history.returns, history.forecasts, history.upcoming, self.given_sigma)

    @property
    def objective(self) -> Objective:
        settings = self.settings
        return Objective(settings.objective, settings.tail_share, settings.cost_bps / 1e4)

    @property
    def mean_half_life(self) -> float | None:
        plain = self.settings.mean == "plain"
        return None if plain else self.settings.mean_half_life or self.window / 2

    def covariance(self, returns: np.ndarray, assets: Sequence[str]) -> np.ndarray:
        if self.given_sigma is not None:
            return self.given_sigma.loc[list(assets), list(assets)].to_numpy()
        settings = self.settings
        return estimators.covariance(returns, settings.covariance, settings.covariance_half_life)

    def risk(self, sigma: np.ndarray, assets: Sequence[str], **overrides: Any) -> Risk:
        """A cap that this Σ makes infeasible is lifted to the minimum variance."""
        options: dict[str, Any] = {
            "backend": self.backend,
            "cone_solver": self.settings.cone_solver,
            "device": self.device,
            "dtype": self.dtype,
        }
        try:
            solver = RobustSolver(sigma, **self.mandate.options(assets), **options | overrides)
        except InfeasibleError as error:
            if absent := [name for name in self.mandate.assets if name not in assets]:
                raise InfeasibleError(
                    f"{error} Missing values keep out {quoted(absent)}: a later --start, or "
                    "--missing drop-dates, may let them in."
                ) from None
            raise
        cap, least = self.cap(sigma), float(solver.risk.least_variance)
        return Risk(sigma, solver, max(cap, least), cap < least * (1 - 1e-9))

    def cap(self, sigma: np.ndarray) -> float:
        if self.settings.max_volatility and self.periods_per_year:
            return self.settings.max_volatility**2 / self.periods_per_year
        return self.settings.max_variance or CAP_RATIO * float(sigma.mean())

    def exact_risk(self, sigma: np.ndarray) -> Risk:
        """For scoring: in float64, on the CPU, by the fastest backend that takes the mandate."""
        backend = "cvxpylayers" if self.mandate.needs_cvxpy else "numba"
        cone_solver = self.settings.cone_solver if self.mandate.needs_cvxpy else None
        place = {"device": torch.device("cpu"), "dtype": torch.float64}
        return self.risk(
            sigma, self.history.assets, backend=backend, cone_solver=cone_solver, **place
        )


def _default_sizes(
    assets: int, historical: bool, backend: str, constrained: bool
) -> dict[str, int]:
    """Sizes that keep a run to seconds or minutes. A cone solver is a thousand times slower."""
    if backend == "cvxpylayers":
        steps, batch = (20, 16) if historical else (100, 32)
    else:
        steps, batch = 60 if historical else 300, min(max(2**15 // assets, 64), 1024)
    held_out = 200 if constrained else min(max(500_000 // assets, 200), 10_000)
    return {"steps": steps, "batch_size": batch, "held_out_trials": held_out}
