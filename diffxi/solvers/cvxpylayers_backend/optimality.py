"""How far a cone solver's answer is from the conditions (6), whatever status it reported.

Each condition has the form  point = projection(point + force),  which says at once that the point
is feasible, that the force is admissible, and that the two are complementary.
"""

import torch
from torch import Tensor

from diffxi.solvers.cvxpylayers_backend.program import LOCK, Form, Risk
from diffxi.solvers.cvxpylayers_backend.scaling import Scaled, times, transposed_times

# In units: forces are measured against at least this, so that rounding is never a miss.
LEAST_FORCE = 1e-6


def settled_weights(
    form: Form,
    rows: Scaled,
    found: dict[str, Tensor],
    bounds: tuple[Tensor, Tensor],
    target: Tensor,
) -> tuple[Tensor, Tensor]:
    """Weights (B, n), exactly on their active bounds, and each row's residual (B,)."""
    lower, upper = (bound / rows.shrink for bound in bounds)
    y = found["y"]
    floor = rows.spread[:, None] + LEAST_FORCE
    direction = -found["penalty_dual"].reshape(y.shape)
    risk_dual = _risk_dual(form, rows, found)
    forces = [transposed_times(rows.root, direction), transposed_times(rows.factor, risk_dual)]
    if form.mandate is not None:
        forces.append(rows.shrink * found["mandate_dual"])
    net = sum(forces) - rows.gain + rows.shrink * found["budget_dual"][:, None]
    # Against each asset's own forces: a large term elsewhere must not hide a miss here.
    pushed = y - net / (sum(force.abs() for force in forces) + rows.shrink * floor)
    x = (rows.shrink * y).clamp(*bounds)
    x = torch.where(pushed <= lower, bounds[0], torch.where(pushed >= upper, bounds[1], x))
    exposure = times(rows.factor, x / rows.shrink)
    misses = [
        y - pushed.clamp(lower, upper),
        x.sum(-1, keepdim=True) - 1,
        _ball_miss(direction, times(rows.root, y), floor),
    ]
    if form.risk is Risk.CAPPED:
        misses.append(_ball_miss(exposure, risk_dual, floor))
    if form.risk is Risk.PINNED:
        misses.append(exposure - target)
    if form.mandate is not None and form.solver == "diffcp":
        # The other routes end at a root of the cone program's conditions, which include these.
        own = [value.numpy() for name, value in found.items() if name.startswith("own")]
        with LOCK:
            breaches = [
                form.mandate.violation(list(row)) for row in zip(x.numpy(), *own, strict=True)
            ]
        misses.append(x.new_tensor(breaches)[:, None])
    return x, torch.cat(misses, -1).abs().amax(-1).nan_to_num(torch.inf)


def _risk_dual(form: Form, rows: Scaled, found: dict[str, Tensor]) -> Tensor:
    """r (B, n) such that the risk term's force is factorᵀr."""
    if form.risk is Risk.PENALISED:
        return 2 * times(rows.factor, found["y"])
    dual = found["risk_dual"].reshape(found["y"].shape)
    return dual if form.risk is Risk.PINNED else -dual


def _ball_miss(point: Tensor, force: Tensor, floor: Tensor) -> Tensor:
    """Zero where the point is in the unit ball and the force is an outward normal there."""
    pushed = point + force / (force.norm(dim=-1, keepdim=True) + floor)
    return point - pushed / pushed.norm(dim=-1, keepdim=True).clamp(min=1)
