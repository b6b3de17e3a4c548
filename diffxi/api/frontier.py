"""The frontiers of rules and exports, as `diffxi frontier` draws them."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from diffxi import labels
from diffxi.api.job import prepare
from diffxi.api.settings import Settings
from diffxi.errors import InputError, quoted
from diffxi.mandate.mandate import Mandate
from diffxi.models import rules
from diffxi.paper.experiment import Experiment
from diffxi.paper.frontier import POINTS, Frontiers, Simulation, frontiers
from diffxi.storage.exports import opened
from diffxi.storage.learned import LearnedXi

logger = logging.getLogger(__name__)

CONE_SOLVER_TRIALS = 200  # the default under group limits, where a trial costs a millisecond


def frontier_study(settings: Settings, choices: Sequence[str], points: int = POINTS) -> Frontiers:
    """The data's frontiers. Each choice is a rule's name, a number κ, or an export's path."""
    experiment = prepare(settings).experiment()
    exports = {name: _export(name, experiment) for name in choices if not _is_rule(name)}
    experiment = _under_mandate_of(exports, experiment)
    if experiment.policy.mandate.needs_cvxpy and settings.held_out_trials is None:
        logger.info("Group limits need a cone solver, so there are %d trials.", CONE_SOLVER_TRIALS)
        experiment = replace(experiment, held_out_trials=CONE_SOLVER_TRIALS)
    simulation = Simulation.of(experiment)
    xis = {}
    for name in choices:
        if name in exports:
            xis[name] = labels.in_order(exports[name].xi, experiment.panel.assets, name).to_numpy()
        elif name in rules.RULES:
            xis[name] = rules.RULES[name](simulation.problem.sigma.diagonal(), experiment.window)
        else:
            xis[f"kappa={name}"] = np.full(len(simulation.mu), float(name) ** 2)
    return frontiers(simulation, xis, experiment.window, simulation.caps(points))


def _is_rule(name: str) -> bool:
    try:
        kappa = float(name)
    except ValueError:
        return name in rules.RULES
    if not 0 <= kappa < 1e100:
        raise InputError(f"--xi {name} is read as κ in Ξ = κ²I. Give a finite number from 0 up.")
    return True


def _export(name: str, experiment: Experiment) -> LearnedXi:
    if not Path(name).expanduser().exists():
        raise InputError(
            f"--xi {name!r} is no file or folder, no number κ, and none of the rules "
            f"{quoted(rules.RULES)}. Give one of these."
        )
    export = opened(name)
    export.require_constraints()
    trained, now = export.origin.periods_per_year, experiment.panel.periods_per_year
    if trained and now and not math.isclose(trained, now, rel_tol=0.2):
        raise InputError(
            f"{name} was trained on {trained:g} periods a year, but these returns have {now:g}. "
            "ξ is in units of one period: give returns of the same frequency, or use --frequency."
        )
    for caveat in export.caveats:
        logger.warning("%s", caveat)
    return export


def _under_mandate_of(exports: Mapping[str, LearnedXi], experiment: Experiment) -> Experiment:
    """The experiment under the limits that its exports carry, unless it has limits of its own."""
    for name, export in exports.items():
        if terms := export.mandate.general_terms:
            raise InputError(
                f"{name} was trained with {terms[0]}, and frontiers are for the paper's problem. "
                "Compare it in a backtest, with --xi."
            )
    carried = {name: x.mandate for name, x in exports.items() if not x.mandate.is_plain}
    for name, mandate in carried.items():
        labels.positions(mandate.assets, experiment.panel.assets, name)
    if not carried:
        return experiment
    if not experiment.policy.mandate.is_plain:
        logger.warning("The limits given replace those stored in %s.", quoted(carried))
        return experiment
    (name, mandate), *others = carried.items()
    if any(_paper_limits(other) != _paper_limits(mandate) for _, other in others):
        raise InputError(
            f"{quoted(carried)} carry different limits on the weights. Draw them one at "
            "a time, or set common limits with --min-weight and --max-weight."
        )
    logger.info("Every curve keeps to the limits stored in %s.", name)
    return replace(
        experiment, policy=replace(experiment.policy, mandate=mandate.replace(max_variance=None))
    )


def _paper_limits(mandate: Mandate) -> tuple[object, ...]:
    return mandate.weight_bounds, mandate.group_limits, mandate.custom
