"""`python -m diffxi.checking DEVICE` is the CUDA kernels' trial. It fails with its reason."""

import sys
from functools import partial

import torch
from torch import Tensor

from diffxi.checking import agreement, cases
from diffxi.checking.agreement import EXACT, ON_THE_CPU, Entrant
from diffxi.solvers import backends
from diffxi.solvers.cuda_backend import trial
from diffxi.solvers.cuda_backend.offload import Offload, Team

ROWS = 70  # more than two warps' worth, and no multiple of one's


def fault_on(device: torch.device, rows: int = ROWS) -> str | None:
    trial.verdicts[device] = trial.PASSED  # or it would begin another trial
    kernels = Entrant(backends.CUDA, device)
    for name, case in cases.CASES.items():
        terms = case(rows)
        apart = agreement.distance(
            *(agreement.both_passes(e, terms) for e in (kernels, ON_THE_CPU))
        )
        if not apart.is_within(EXACT):
            return (
                f"On the case {name!r}, their weights differ from the CPU's by {apart.weights:.1e} "
                f"and their gradients by {apart.gradients:.1e}."
            )
    found, expected = (agreement.walked(e, cases.desk(50, 5, 4)) for e in (kernels, ON_THE_CPU))
    if not _are_near(found, expected):
        return "Their walk over dates differs from the CPU's."
    team, desks = Team(2, device), [cases.desk(50, 5, 4), cases.dense_desk(12, 3)]
    shared = partial(agreement.walked, ON_THE_CPU, offload=Offload(device, True, team))
    for desk, found in zip(desks, team.map(shared, desks), strict=True):
        if not _are_near(found, agreement.walked(ON_THE_CPU, desk)):
            return "Their walks that share a launch differ from the CPU's."
    return None


def _are_near(found: Tensor | None, expected: Tensor | None) -> bool:
    if found is None or expected is None:
        return False
    return bool((found - expected).abs().max() <= EXACT.weights)


if __name__ == "__main__":
    sys.exit(fault_on(torch.device(sys.argv[1])))
