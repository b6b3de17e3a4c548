"""Taking the settings apart, once: into a panel, a policy and a recipe for training."""

import hashlib
import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Generic, TypeVar

import torch
from torch import nn
from torch.nn.parameter import is_lazy

from diffxi import size_limits
from diffxi.api import config
from diffxi.api.inputs import Inputs, Market, read_market, with_mandate
from diffxi.api.sections import Reading
from diffxi.api.settings import BacktestSettings, Settings
from diffxi.data.doubts import cash_like
from diffxi.data.estimators import OWN, Estimators
from diffxi.data.gaps import without_gaps
from diffxi.data.panel import Panel
from diffxi.data.seen import SeenPeriods
from diffxi.data.warnings import kept_warnings
from diffxi.errors import DataError, InputError, quoted
from diffxi.evaluation.plan import usual_batch_size
from diffxi.mandate.mandate import Mandate
from diffxi.paper.experiment import Experiment
from diffxi.policy.engine import Engine
from diffxi.policy.policy import Policy
from diffxi.problem.tensors import CPU
from diffxi.setting import flag
from diffxi.solvers.backends import CUDA, CVXPYLAYERS, choose_backend
from diffxi.solvers.kernels.lanes import WARP_WIDTH
from diffxi.storage.folder import RunFolder, RunIdentity
from diffxi.storage.origin import Origin
from diffxi.training import devices
from diffxi.training.distributed import is_launched
from diffxi.training.objectives import Objective
from diffxi.training.recipe import Recipe

logger = logging.getLogger(__name__)

S = TypeVar("S", bound=Settings)

# How the inputs were read, where that also holds for later versions of the same files.
_LASTING_OPTIONS = {*Reading.model_fields, "estimates_kind", "shift_estimates", "confirm"}
_LASTING_OPTIONS |= {"estimates_per"}
_LASTING_OPTIONS -= {"start", "end"}
_USUAL_TEAM = 8  # refits of a backtest that share a launch
_LONG_RUN = 500_000  # returns


@dataclass(frozen=True)
class Job(Generic[S]):
    settings: S  # with the defaults that depend on the data worked out
    inputs: Inputs
    policy: Policy
    recipe: Recipe
    warnings: list[str]  # that reading gave

    @property
    def panel(self) -> Panel:
        return self.inputs.panel

    @property
    def data_warnings(self) -> list[str]:
        """The warnings that are no doubts. They name no folder, since pages get forwarded."""
        texts = [text for text in dict.fromkeys(self.warnings) if text not in self.inputs.doubts]
        return [config.without_folders(text, self.settings) for text in texts]

    def without_gaps(self) -> "Job[S]":
        """The job without the assets or the dates that --missing leaves out."""
        panel, warning = without_gaps(self.panel, self.settings.missing)
        if warning is None:
            return self
        if len(panel) < 2:
            raise DataError("Training needs at least two dates with every return. Give more.")
        floors = self.policy.mandate.weight_bounds.lower.named.items()
        if unmet := [name for name, floor in floors if floor > 0 and name not in panel.assets]:
            warning = f"{warning} The minimum weight of {quoted(unmet)} is therefore not held."
        if panel.benchmark is not None and panel.assets != self.panel.assets:
            raise InputError("Leaving assets out would change the benchmark. Remove --missing.")
        logger.warning("%s", warning)
        return replace(
            self, inputs=replace(self.inputs, panel=panel, notes=[*self.inputs.notes, warning])
        )

    def experiment(self) -> Experiment:
        job, settings = self.without_gaps(), self.settings
        assert settings.held_out_trials is not None
        return Experiment(
            job.panel, job.policy, job.recipe, settings.held_out_trials, settings.fixed_trials
        )

    def shared_by_ranks(self) -> dict[str, str]:
        """What every rank must have the same, under the words that say that it does not."""
        settings = config.comparable(self.settings).items()
        return {"the data differ": self.inputs.digest()} | {
            f"{flag(k)} differs": v for k, v in settings
        }

    def origin(self) -> Origin:
        """All of a Ξ's origin that is known before training."""
        panel, settings, estimators = self.panel, self.settings, self.policy.estimators
        trailing, seen = panel.forecasts is None, SeenPeriods.of(panel)
        given = "signals" if panel.signals else "forecasts" if settings.views is None else "views"
        return Origin(
            trials=settings.trials,
            estimates="trailing mean" if trailing else given,
            window=estimators.window if trailing else None,
            mean_half_life=estimators.mean_half_life,
            covariance="given" if panel.risk_model else estimators.covariance,
            covariance_half_life=estimators.covariance_half_life,
            factors=estimators.factors,
            periods_per_year=panel.periods_per_year,
            first_date=panel.when(0) if panel.dated else None,
            last_date=seen.last_date,
            undated_assets=list(seen.assets),
            row_checksums=list(seen.checksums),
            learned_cost_aversion=self.recipe.learns_cost_aversion,
            data_hash=self.inputs.digest(),
            objective=self.recipe.objective.name,
            candidate=settings.candidate if settings.is_historical else "free",
            reading=settings.model_dump(include=_LASTING_OPTIONS, exclude_defaults=True),
            input_units=self.inputs.units,
            warnings=self.inputs.doubts,
            data_warnings=self.data_warnings,
            history=settings.history,
            file_digests=config.file_digests(settings),
            feature_names=list(panel.features),
            forecast_days=self.inputs.cadence.days,
            dated_settings=list(
                dict.fromkeys(k for k, x in self.inputs.files.tables if len(x) > 1)
            ),
        )

    def folder(
        self,
        command: str,
        data_hash: str,
        strategies: Sequence[str] = (),
        tables: Sequence[str] = (),
    ) -> RunFolder:
        settings = self.settings
        return RunFolder(
            Path(str(settings.out)).expanduser(),
            RunIdentity(command, data_hash, self.compared_settings(), strategies, tables),
            config.as_toml(settings),
            config.input_paths(settings),
            settings.resume,
            settings.overwrite,
        )

    def compared_settings(self) -> dict[str, str]:
        """What a resumed run must share with the stored one, Python objects included."""
        settings, mandate = self.settings, self.policy.mandate
        compared = config.comparable(settings)
        if mandate.custom:
            compared["constraints"] = _constraints_digest(mandate)
        for name in ("model", "covariance", "objective"):
            if not isinstance(own := getattr(settings, name), str | None):
                compared[name] = _fingerprint(own)
        if settings.optimizer is not None:
            probe = settings.optimizer([nn.Parameter(torch.zeros(2, 2))])
            compared["optimizer"] = f"{type(probe).__name__}{getattr(probe, 'defaults', '')}"
        return compared


def _constraints_digest(mandate: Mandate) -> str:
    """The same for any two functions that give the same cone program."""
    from diffxi.solvers.cvxpylayers_backend.constraints import read_constraints

    constraints = mandate.paper_keywords(mandate.assets)["constraints"]
    return read_constraints(constraints, len(mandate.assets)).digest.hex()[:16]


def _fingerprint(own: Any) -> str:
    """What a Python object must keep for a run to resume. Its code cannot be known."""
    name = getattr(own, "__name__", type(own).__name__)
    if hasattr(own, "fit"):
        return f"{name}{own.get_params() if hasattr(own, 'get_params') else ''}"
    if not isinstance(own, nn.Module):
        probe = 0.01 + 0.05 * torch.arange(60, dtype=torch.float64).square().sin()
        return f"{name} scoring {float(Objective('own', function=own).score(probe)):.9g}"
    plain = (bool, int, float, str)
    state = [(k, v) for k, v in vars(own).items() if isinstance(v, plain) and k != "training"]
    state += [(k, is_lazy(v) or v.tolist()) for k, v in own.state_dict().items()]
    start = hashlib.sha256(repr(state).encode()).hexdigest()[:12]
    return f"{name} starting at {start} (seed a module that starts at random)"


def prepare(settings: S, market: Market | None = None) -> Job[S]:
    """The job of some settings, on a `market` that was read with the same ones, if there is one."""
    with kept_warnings() as warnings:
        inputs = with_mandate(market or read_market(settings), settings)
    mandate = inputs.mandate
    if settings.cost_aversion is None and not (
        settings.is_papers_problem or mandate.trades_for_free
    ):
        settings = settings.replace(cost_aversion="learn" if settings.is_historical else 1.0)
        mandate = mandate.replace(cost_aversion=1.0)
    if settings.history and not isinstance(settings, BacktestSettings):
        inputs = replace(inputs, panel=inputs.panel.past(len(inputs.panel), settings.history))
    panel = inputs.panel
    if panel.periods_per_year is None:
        logger.warning(
            "The returns %s, so figures are per period. --periods-per-year gives them a year.",
            inputs.why_no_year,
        )
    backend = _backend(settings, mandate)
    sizes = _sizes(settings, panel, backend == CVXPYLAYERS.name, mandate)
    device = _device(settings, backend, panel, sizes["batch_size"])
    engine = _engine(settings, backend, device)
    window = sizes["window"]
    objective = settings.objective or ("utility" if settings.is_historical else "mean")
    if objective == "sharpe" and panel.risk_free is None and not mandate.can_abstain:
        _refuse_cash(panel)
    covariance, risk_scale = _covariance(settings), _risk_scale(settings, mandate)
    estimators = Estimators(
        window,
        None if settings.mean == "plain" else settings.mean_half_life or window / 2,
        "factor" if settings.factors else covariance if isinstance(covariance, str) else OWN,
        settings.covariance_half_life,
        settings.factors,
        1.0 if settings.estimates_kind == "scores" else None,
        estimator=None if isinstance(covariance, str) else covariance,
    )
    name, function = ("own", objective) if callable(objective) else (objective, None)
    recipe = Recipe(
        Objective(name, settings.tail_share, mandate.variance_charge.risk_aversion, function),
        settings.candidate,
        sizes["steps"],
        sizes["learning_rate"],
        sizes["batch_size"],
        settings.seed,
        settings.cost_aversion == "learn",
        settings.refines,
        risk_scale == "auto",
        settings.model,
        settings.optimizer,
        0.0 if settings.model is None else settings.validation_share,
    )
    policy = Policy(
        mandate, estimators, risk_scale=1.0 if risk_scale == "auto" else float(risk_scale)
    )
    why = ", since only it takes these constraints" if _is_constrained(settings, mandate) else ""
    logger.info(
        "Solving with the %s backend on %s%s.", engine.solver, engine.gpu or engine.device, why
    )
    resolved: dict[str, Any] = {
        "device": device,
        "trials": "historical" if settings.is_historical else "simulated",
        "objective": objective,
        "covariance": covariance,
        "risk_scale": risk_scale,
        "cost_aversion": settings.cost_aversion or mandate.cost_aversion,
        "rebalance_every": mandate.rebalance_every,
        "checkpoint_every": settings.checkpoint_every or max(sizes["steps"] // 10, 1),
    }
    if isinstance(settings, BacktestSettings) and engine.backend != "cvxpylayers":
        del sizes["batch_size"]  # each refit works out its own
    policy = replace(policy, engine=engine)
    return Job(settings.replace(**resolved | sizes), inputs, policy, recipe, warnings)


def _covariance(settings: Settings) -> Any:
    if settings.covariance is not None:
        return settings.covariance
    is_given = settings.given("sigma", "risk_model", "factors")
    return "auto" if is_given or settings.is_papers_problem else "shrunk"


def _risk_scale(settings: Settings, mandate: Mandate) -> float | str:
    if mandate.variance_charge.in_force and mandate.max_variance is None:
        if settings.given("risk_scale"):
            logger.warning("--risk-scale has no effect without a cap.")
        return 1.0
    return settings.risk_scale or (
        "auto" if settings.is_historical and mandate.can_abstain else 1.0
    )


def _refuse_cash(panel: Panel) -> None:
    if cash := cash_like(panel.frame(panel.returns)):
        raise InputError(
            f"{quoted(cash)} is almost riskless, and without a risk-free rate the best Sharpe "
            "ratio holds nothing else. Give --risk-free, or use another --objective."
        )


def _is_constrained(settings: Settings, mandate: Mandate) -> bool:
    return mandate.needs_cvxpy if settings.is_papers_problem else mandate.custom is not None


def _backend(settings: Settings, mandate: Mandate) -> str:
    needs_cvxpy = _is_constrained(settings, mandate) or settings.cone_solver is not None
    return choose_backend(settings.backend, CPU, True).name if needs_cvxpy else settings.backend


def _device(settings: Settings, backend: str, panel: Panel, batch_size: int) -> str:
    if settings.device != "auto":
        return settings.device
    assets = len(panel.assets)
    if settings.is_papers_problem:  # whose kernels solve a row in each thread of a warp
        return devices.automatic_device(backend, batch_size // WARP_WIDTH, assets, False)
    # A backtest trains on every date several times over, side by side.
    is_shared = isinstance(settings, BacktestSettings) and settings.model is None
    rows = min(batch_size, len(panel)) * (_USUAL_TEAM if is_shared else 1)
    return devices.automatic_device(backend, rows, assets, panel.returns.size >= _LONG_RUN)


def _engine(settings: Settings, backend: str, kind: str) -> Engine:
    device, dtype = devices.present_device(kind), devices.dtype_on(kind, settings.precision)
    engine = Engine(backend, settings.cone_solver, device, dtype)
    # A user's own model may be large, and the ranks of a job may have only NCCL between them.
    stays_on_host = not (settings.is_papers_problem or settings.model is not None or is_launched())
    if stays_on_host and engine.solver is CUDA:
        return replace(engine, device=CPU, gpu=device)
    return engine


def _sizes(settings: Settings, panel: Panel, slow: bool, mandate: Mandate) -> dict[str, Any]:
    """Defaults that keep a run to seconds or minutes. A cone solver is a thousand times slower."""
    assets, per_year = len(panel.assets), panel.periods_per_year
    if settings.is_historical:
        rate: float | None
        steps, rate = (40, 0.1) if settings.refines else (20, 0.3)
        steps, rate = (steps, rate) if settings.model is None else (60, None)
        batch = 16 if slow else usual_batch_size(panel)
    elif settings.views is not None:
        steps, rate, batch = 100, 0.2, 8 if slow else min(max(2**14 // assets, 16), 128)
    else:
        steps, batch = (100, 32) if slow else (300, min(max(2**15 // assets, 64), 1024))
        rate = 0.2
    held_out = 200 if mandate.needs_cvxpy else min(max(500_000 // assets, 200), 10_000)
    defaults: dict[str, Any] = {
        "window": max(round(2 * per_year), 1) if per_year else 24,
        "steps": steps,
        "learning_rate": rate,
        "batch_size": batch,
        "held_out_trials": held_out,
    }
    for warning in settings.idle(defaults, mandate.trades_for_free):
        logger.warning("%s", warning)
    sizes = {
        k: v if getattr(settings, k) is None else getattr(settings, k) for k, v in defaults.items()
    }
    most = max(sizes["batch_size"], sizes["held_out_trials"], settings.fixed_trials or 0)
    size_limits.require_within(
        most * assets, size_limits.MAX_CELLS // 10, "Trials × assets", "Use fewer."
    )
    return sizes
