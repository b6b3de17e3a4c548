"""Keeping a test to the dates that the user's module, Σ or fixed export was not fitted on."""

from collections.abc import Iterator
from dataclasses import dataclass

from torch import nn

from diffxi.data.panel import Panel
from diffxi.data.seen import SeenPeriods
from diffxi.data.warnings import warn
from diffxi.errors import InputError
from diffxi.models.provenance import fitted_on
from diffxi.storage.learned import LearnedXi

_NEW_MODULE = "Give a newly made module, which each fit trains on earlier dates alone."
_EARLIER_SIGMA = "Leave it out, so that each date has its own, or estimate it from earlier returns."


@dataclass(frozen=True)
class _EarlierFit:
    subject: str
    seen: SeenPeriods
    remedy: str
    verb: str = "trained"

    def first_unseen(self, panel: Panel) -> int:
        if (row := self.seen.first_unseen(panel)) is None:
            cause = "It holds no record of its training dates"
            if self.seen.last_date:
                cause = "These returns have no dates"
            elif self.seen.checksums:
                cause = "Its returns had no dates, and had assets that these lack"
            raise InputError(
                f"{self.subject} may have been trained on the very periods that would test it. "
                f"{cause}. {'Give them dates.' if self.seen.last_date else self.remedy}"
            )
        return row

    def refusal(self, panel: Panel, row: int) -> InputError:
        return InputError(
            f"{self.subject} was already {self.verb} on these returns up to "
            f"{panel.when(row - 1)}, so a test on them would flatter it. {self.remedy}"
        )


def first_test_row(
    panel: Panel, earliest: int, model: nn.Module | None, fixed: LearnedXi | None
) -> int:
    """Where a backtest begins: at the `earliest` row, or after all that was already trained on."""
    fits = list(_earlier_fits(model, fixed))
    if seen := SeenPeriods.by_risk_model(panel):
        fits.append(_EarlierFit("Your own Σ", seen, _EARLIER_SIGMA, "fitted"))
    for fit in fits:
        if (row := fit.first_unseen(panel)) > earliest:
            if len(panel) - row < 2:
                raise fit.refusal(panel, row)
            warn(
                f"{fit.subject} was {fit.verb} on returns up to {panel.when(row - 1)}, so the "
                f"backtest begins on {panel.when(row)}, and not on {panel.when(earliest)}."
            )
            earliest = row
    return earliest


def require_unseen(panel: Panel, first_held_out: int, model: nn.Module | None) -> None:
    for fit in _earlier_fits(model, None):
        if (row := fit.first_unseen(panel)) > first_held_out:
            raise fit.refusal(panel, row)


def _earlier_fits(model: nn.Module | None, fixed: LearnedXi | None) -> Iterator[_EarlierFit]:
    for seen in fitted_on(model) if model is not None else ():
        yield _EarlierFit("The model", seen, _NEW_MODULE)
    if fixed:
        remedy = "Train it again on earlier returns alone, as with --end, and give that run."
        if fixed.origin.trials is None:
            remedy = (
                "Give its JSON export. If the numbers are your own, give them as a table with a "
                "date in each row and a column for each asset."
            )
        yield _EarlierFit("The fixed Ξ", fixed.origin.seen, remedy)
