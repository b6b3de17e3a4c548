"""Checks on the values of a problem's inputs. Each refusal names the cause."""

import math

import torch
from torch import Tensor

from diffxi.errors import InfeasibleError, InputError
from diffxi.solvers.problem import RiskModel


def rounding_allowance(dtype: torch.dtype) -> float:
    """The relative slip that numbers stored in this type are forgiven."""
    return 1e-9 if dtype == torch.float64 else 16 * torch.finfo(dtype).eps


def _first(mask: Tensor) -> str:
    index = mask.nonzero()[0].tolist()
    return f" at index {index[0] if len(index) == 1 else tuple(index)}" if index else ""


def require_finite(values: Tensor, name: str) -> None:
    # One sum is far cheaper than a mask, and any NaN or infinity survives it.
    if math.isfinite(values.sum()) or bool(values.isfinite().all()):
        return
    kind, where = ("NaN", values.isnan()) if values.isnan().any() else ("infinity", values.isinf())
    raise InputError(f"{name} holds {kind}{_first(where)}. Every entry must be a finite number.")


def require_non_negative(xi: Tensor) -> None:
    if xi.numel() and float(xi.min()) < 0:
        raise InputError(
            f"xi is negative{_first(xi < 0)}. It holds variances, so it must be at least 0; "
            "if these are logarithms, pass their exponential."
        )


def positive_semidefinite(matrices: Tensor, name: str, allowance: float) -> Tensor:
    """Matrices (S, n, n) with rounding's asymmetry and negative eigenvalues removed."""
    require_finite(matrices if len(matrices) > 1 else matrices[0], name)
    if not torch.equal(matrices, matrices.mT):
        size = matrices.abs().amax((1, 2), keepdim=True)
        uneven = (matrices - matrices.mT).abs() > max(allowance, 1e-7) * size
        if uneven.any():
            raise InputError(
                f"{name} is not symmetric{_first(uneven.squeeze(0))}. "
                "Pass the covariance matrix itself, not a factor or one triangle of it."
            )
        matrices = (matrices + matrices.mT) / 2
    doubtful = torch.linalg.cholesky_ex(matrices).info != 0
    if doubtful.any():
        matrices = matrices.clone()
        matrices[doubtful] = _without_negative_eigenvalues(matrices[doubtful], name, allowance)
    return matrices.contiguous()


def _without_negative_eigenvalues(matrices: Tensor, name: str, allowance: float) -> Tensor:
    # On the host, because Apple's GPUs have neither float64 nor eigh.
    exact = matrices.cpu().double()
    values, vectors = torch.linalg.eigh(exact)
    size = values.abs().amax(-1, keepdim=True)
    if (values < -allowance * size).any():
        raise InputError(
            f"{name} is not positive semidefinite: it has the eigenvalue {values.min():.3g}. "
            "Pairwise estimates and rounded entries cause this. Estimate it on common dates, "
            "or shrink it toward its diagonal."
        )
    # What float64 arithmetic itself leaves is harmless, and removing it would blur exact zeros.
    negative = torch.where(values < -1e-14 * size, values, 0.0)
    repaired = exact - (vectors * negative[:, None, :]) @ vectors.mT
    return ((repaired + repaired.mT) / 2).to(matrices.dtype).to(matrices.device)


def attainable_bounds(lower: Tensor, upper: Tensor, allowance: float) -> tuple[Tensor, Tensor]:
    """Bounds (n,) that some fully invested portfolio meets, in the form `RiskModel` holds."""
    require_finite(lower, "min_weight")
    if upper.isnan().any():
        raise InputError(f"max_weight holds NaN{_first(upper.isnan())}. Give a number, or inf.")
    if (lower > upper).any():
        raise InfeasibleError(
            f"min_weight is above max_weight{_first(lower > upper)}. Lower the one or raise "
            "the other."
        )
    least, most = float(lower.sum()), float(upper.sum())
    if least > 1 + allowance:
        raise InfeasibleError(
            f"The minimum weights of {len(lower)} assets sum to {least:.6g}, so the weights "
            f"cannot sum to one. Lower min_weight (--min-weight) to {1 / len(lower):.6g} or less."
        )
    if most < 1 - allowance:
        raise InfeasibleError(
            f"The maximum weights of {len(upper)} assets sum to {most:.6g}, so the weights "
            f"cannot sum to one. Raise max_weight (--max-weight) to {1 / len(upper):.6g} or more."
        )
    if least > 1:
        lower = lower / least
    if most < 1:
        upper = upper / most
    # A bound that the budget implies would make a one-asset portfolio a degenerate vertex.
    implied = lower + max(1 - least, 0)
    return lower, torch.where(upper >= implied, implied + 1, upper)


def attainable_cap(cap: Tensor, risk: RiskModel, allowance: float) -> Tensor:
    """The caps (1|B,), lifted to the least variance where only rounding puts them below it."""
    least = risk.least_variance
    if bool((cap >= least).all()):
        return cap
    noise = 8 * torch.finfo(least.dtype).eps * risk.sigma.diagonal(dim1=1, dim2=2).amax(-1)
    short = (cap < least * (1 - allowance) - noise) | (cap < 0)
    if short.any():
        row = int(short.nonzero()[0])
        asked, needed = (float(each.expand(short.shape)[row]) for each in (cap, least))
        where = f" in row {row}" if len(short) > 1 else ""
        raise InfeasibleError(
            f"The risk cap {asked:.10g}{where} is infeasible: the least variance attainable is "
            f"{needed:.10g}. Raise max_variance (--max-variance) to at least that. It is a "
            "variance per period, in the units of sigma."
        )
    return cap + (least - cap).clamp(min=0).detach()
