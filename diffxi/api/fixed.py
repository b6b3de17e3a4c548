"""An export, held fixed through a backtest."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from diffxi import labels
from diffxi.data.panel import Panel
from diffxi.errors import InputError, quoted
from diffxi.evaluation.plan import Plan
from diffxi.mandate.mandate import Mandate
from diffxi.models.features import BUILT_IN
from diffxi.models.xi import XiModel
from diffxi.policy.policy import Policy
from diffxi.storage.learned import REFINED, UNSTORED, LearnedXi


def is_export(source: object) -> bool:
    """Whether --xi names a learned Ξ, and not a table of ξ."""
    if not isinstance(source, str):
        return isinstance(source, LearnedXi)
    path = Path(source).expanduser()
    if path.suffix.lower() == ".csv" and path.is_file():
        with path.open("rb") as file:
            return file.read(16).lstrip(b'\xef\xbb\xbf"').startswith((b"asset,xi", b"xi in "))
    return not path.is_file() or path.suffix in (".json", ".npz", ".safetensors")


def fixed_policy(learned: LearnedXi, policy: Policy, panel: Panel, learns_aversion: bool) -> Policy:
    """The export's model in the backtest's policy, held also to the export's own limits."""
    if policy.mandate.custom is None:
        learned.require_constraints()
    learned.require_period(panel.periods_per_year)
    own, mandate = learned.policy, policy.mandate.within(learned.mandate)
    if learns_aversion and learned.mandate.cost_aversion:  # it is never refitted
        mandate = mandate.replace(cost_aversion=learned.mandate.cost_aversion)
    if learned.mandate.budget != mandate.budget or bool(learned.mandate.benchmark) != bool(
        mandate.benchmark
    ):
        raise InputError(
            "The fixed Ξ was trained with another --budget or --benchmark than this backtest has, "
            "so its ξ means something else here. Give the backtest the same."
        )
    if lacking := [x.name for x in own.encoding.signals if x.name not in panel.signals]:
        raise InputError(f"The fixed Ξ needs the signals {quoted(lacking)}. Give --signals.")
    if panel.signals and not own.encoding.signals:
        raise InputError("The fixed Ξ was not trained on signals. Train it on these.")
    known = (*BUILT_IN, *panel.features)
    if lacking := [each.name for each in own.encoding.features if each.name not in known]:
        raise InputError(f"The fixed Ξ needs the features {quoted(lacking)}. Give --features.")
    if isinstance(model := own.model, XiModel) and model.assets:
        # Its ξ is by name. Assets that its training left out may be in the data, and are not held.
        named = [asset for asset in panel.assets if asset not in learned.left_out]
        labels.positions(named, learned.assets, "the returns")
        barred = dict.fromkeys(set(panel.assets) - set(model.assets) - {mandate.cash}, 0.0)
        allowed = Mandate.of(panel.assets, barred | {"*": -float("inf")}, barred)
        mandate = mandate.within(allowed)
    estimators, engine = policy.estimators, policy.engine
    if estimators.information_coefficient is not None:
        if learned.origin.information_coefficient is None:
            raise InputError(
                "The fixed Ξ was not trained on scores. Train it on these, or give returns."
            )
        estimators = replace(
            estimators, information_coefficient=learned.origin.information_coefficient
        )
    if mandate.custom:
        engine = replace(engine, backend="cvxpylayers")
    return Policy(mandate, estimators, own.model, engine, own.encoding)


def fixed_warnings(learned: LearnedXi, plan: Plan) -> Iterator[str]:
    origin, panel = learned.origin, plan.panel
    yield from (caveat for caveat in learned.caveats if caveat not in (UNSTORED, REFINED))
    if learned.lacks_constraints:
        yield (
            "The fixed Ξ was trained under Python constraints that its file could not hold. "
            "It is held to this backtest's constraints in their place."
        )
    window = plan.policy.estimators.window if panel.forecasts is None else None
    if origin.estimates and origin.window != window:
        yield (
            f"The fixed Ξ was trained on {_estimates(origin.window)}, and is used here on "
            f"{_estimates(window)}, whose errors differ."
        )


def _estimates(window: int | None) -> str:
    return f"means of {window} periods" if window else "forecasts"
