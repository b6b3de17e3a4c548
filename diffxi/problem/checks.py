"""Checks on the values of a problem's terms. Each refusal names the cause and a remedy."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from diffxi.errors import InputError
from diffxi.problem.costs import IMPACT_POWERS, RATES
from diffxi.problem.covariance import Covariance, DenseOperator, FactorOperator
from diffxi.problem.terms import RANKS, TermTensors

# The infinity that switches each limit off. Every other term must be finite.
_OPEN_ENDS = {
    **dict.fromkeys(("min_weight", "exposure_lower"), -math.inf),
    **dict.fromkeys(
        ("max_weight", "exposure_upper", "max_variance", "max_turnover", "max_gross"), math.inf
    ),
}
_WHY_NOT_NEGATIVE = {
    "xi": "It holds variances, so it must be at least 0; if these are logarithms, pass their "
    "exponential.",
    "specific_variance": "It holds variances, so it must be at least 0.",
    "risk_aversion": "That would reward variance, so make it 0 or more.",
    **{name: f"It is {meaning}, so it must be at least 0." for name, meaning in RATES.items()},
    "max_turnover": "It is the value bought plus the value sold, so it must be at least 0.",
    "max_gross": "It is the long positions plus the short ones, so it must be at least 0.",
}


class BadValueError(InputError):
    """Bad values in a term. `rows` marks them, in that term's batch shape."""

    term: str
    rows: Tensor


def _bad_values(term: str, rows: Tensor, message: str) -> BadValueError:
    error = BadValueError(f"{term} {message}")
    error.term, error.rows = term, rows
    return error


def rounding_allowance(dtype: torch.dtype) -> float:
    """The relative slip that numbers stored in this type are forgiven."""
    return 1e-9 if dtype == torch.float64 else 16 * torch.finfo(dtype).eps


def is_below_least_variance(
    cap: Tensor, least: Tensor, variances: Tensor, allowance: float
) -> Tensor:
    """By more than rounding. That of Σ's entries moves the least variance, however small it is."""
    dtype = torch.float64 if allowance == rounding_allowance(torch.float64) else torch.float32
    noise = 8 * torch.finfo(dtype).eps * variances.amax(-1)
    return (cap < least * (1 - allowance) - noise) | (cap < 0)


def first_index(mask: Tensor) -> str:
    index = mask.nonzero()[0].tolist()
    return f" at index {index[0] if len(index) == 1 else tuple(index)}" if index else ""


def _by_row(mask: Tensor, name: str) -> Tensor:
    return mask.flatten(-RANKS[name]).any(-1) if RANKS.get(name) and mask.ndim else mask


def require_finite(values: Tensor, name: str) -> None:
    # One sum is far cheaper than a mask, and any NaN or infinity survives it.
    total, open_end = float(values.sum()), _OPEN_ENDS.get(name)
    if math.isfinite(total) or total == open_end:
        return
    bad = ~values.isfinite() if open_end is None else ~values.isfinite() & (values != open_end)
    if bad.any():
        kind, where = ("NaN", values.isnan()) if values.isnan().any() else ("infinity", bad)
        allowed = "a finite number" if open_end is None else f"a number, or {open_end} for no limit"
        message = f"holds {kind}{first_index(where)}. Every entry must be {allowed}."
        raise _bad_values(name, _by_row(bad, name), message)


def require_non_negative(values: Tensor, name: str) -> None:
    if values.numel() and float(values.min()) < 0:
        message = f"is negative{first_index(values < 0)}. {_WHY_NOT_NEGATIVE[name]}"
        raise _bad_values(name, _by_row(values < 0, name), message)


def require_impact_power(power: object) -> None:
    if not isinstance(power, int | float) or power not in IMPACT_POWERS:
        raise InputError(
            f"impact_power is {power!r}. Give the number 1.5, for a price that moves as the "
            "square root of the trade, or 2, for one that moves in proportion."
        )


def require_valid(terms: TermTensors) -> None:
    """Check every term's own range. Whether the limits agree is for the solver to find."""
    for name, values in terms.items():
        require_finite(values, name)
        if name in _WHY_NOT_NEGATIVE:
            require_non_negative(values, name)


def covariance(terms: TermTensors, allowance: float) -> Covariance:
    if "sigma" in terms:
        return DenseOperator(positive_semidefinite(terms["sigma"], "sigma", allowance))
    factors, specific = terms["factor_covariance"], terms["specific_variance"]
    root = terms["loadings"].mT
    if _is_identity(factors):
        root = root.contiguous()
    else:
        root = square_root(positive_semidefinite(factors, "factor_covariance", allowance)) @ root
    # A few factors at a time, since the squares of all would take as much memory as the root.
    common = sum(part.square().sum(-2) for part in root.split(8, -2))
    return FactorOperator(root, specific, common + specific)


def _is_identity(matrix: Tensor) -> bool:
    return torch.equal(
        matrix, torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    )


def square_root(matrices: Tensor) -> Tensor:
    """R (..., n, n) with RᵀR equal to each positive semidefinite matrix."""
    lower, failed = torch.linalg.cholesky_ex(matrices)
    roots = lower.mT.clone()
    if failed.any():
        values, vectors = _eigenvalues(matrices[failed != 0])
        roots[failed != 0] = _like(values.clamp(min=0).sqrt()[:, :, None] * vectors.mT, matrices)
    return roots


def positive_semidefinite(matrices: Tensor, name: str, allowance: float) -> Tensor:
    """Matrices (..., n, n) with rounding's asymmetry and negative eigenvalues removed."""
    if not torch.equal(matrices, matrices.mT):
        size = matrices.abs().amax((-2, -1), keepdim=True)
        uneven = (matrices - matrices.mT).abs() > max(allowance, 1e-7) * size
        if uneven.any():
            raise _bad_values(
                name,
                uneven.flatten(-2).any(-1),
                f"is not symmetric{first_index(uneven)}. "
                "Pass the covariance matrix itself, not a factor or one triangle of it.",
            )
        matrices = (matrices + matrices.mT) / 2
    doubtful = _failures_to_factor(matrices)
    if doubtful is None:
        return matrices.contiguous()
    values, vectors = _eigenvalues(matrices[doubtful])
    size = values.abs().amax(-1, keepdim=True)
    if (indefinite := (values < -allowance * size).any(-1)).any():
        raise _bad_values(
            name,
            doubtful.masked_scatter(doubtful, indefinite.to(doubtful.device)),
            f"is not positive semidefinite: it has the eigenvalue {values.min():.3g}. "
            "Pairwise estimates and rounded entries cause this. Estimate it on common dates, "
            "or shrink it toward its diagonal.",
        )
    # What float64 arithmetic itself leaves is harmless, and removing it would blur exact zeros.
    negative = torch.where(values < -1e-14 * size, values, 0.0)
    excess = (vectors * negative[:, None, :]) @ vectors.mT
    matrices = matrices.clone(memory_format=torch.contiguous_format)
    matrices[doubtful] -= _like((excess + excess.mT) / 2, matrices)
    return matrices


def _failures_to_factor(matrices: Tensor) -> Tensor | None:
    """The matrices that may have a negative eigenvalue beyond float64's rounding, if any."""
    for candidate in _with_and_without_ridge(matrices):
        failed = torch.linalg.cholesky_ex(candidate).info
        if not failed.any():
            return None
    return failed != 0


def _with_and_without_ridge(matrices: Tensor) -> Iterator[Tensor]:
    """A second factorisation clears a singular matrix far sooner than its eigenvalues would."""
    yield matrices
    if matrices.dtype == torch.float64:
        ridged = matrices.clone()
        diagonal = ridged.diagonal(dim1=-2, dim2=-1)
        diagonal += 1e-14 * diagonal.sum(-1, keepdim=True)
        yield ridged


def _eigenvalues(matrices: Tensor) -> tuple[Tensor, Tensor]:
    # On the host, because Apple's GPUs have neither float64 nor eigh.
    return torch.linalg.eigh(matrices.cpu().double())


def _like(values: Tensor, other: Tensor) -> Tensor:
    return values.to(other.dtype).to(other.device)
