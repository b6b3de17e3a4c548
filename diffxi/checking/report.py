"""What `diffxi check` measures: agreement on each case, and then times."""

import statistics
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, cast

import torch

from diffxi.api.backtest import backtest
from diffxi.checking import agreement, cases
from diffxi.checking.agreement import EXACT, OF_A_CONE_SOLVER, ON_THE_CPU, SINGLE, Distance, Entrant
from diffxi.data.example import example_desk
from diffxi.data.warnings import silenced
from diffxi.layer import robust_weights
from diffxi.solvers import backends
from diffxi.storage.names import CONFIG_NAME
from diffxi.storage.outputs import Outputs

ROWS, CONE_ROWS, TORCH_ROWS, SECONDS = 256, 2, 256, 0.3
# Each with its rows on a CPU, and on a GPU.
TIMED = {
    "Paper, 11 assets": (partial(cases.paper, 11), (4096,), (64, 4096, 262_144)),
    "Desk, 100 assets, 5 factors": (partial(cases.desk, 100, 5), (1, 256), (1, 64, 4096)),
    "Desk, 500 assets, 20 factors": (partial(cases.desk, 500, 20), (64,), (64, 4096)),
    "Impact, 100 assets, 5 factors": (partial(cases.neutral_desk, 100, 5), (256,), (64, 4096)),
}
SAME_RETURNS = 1e-6  # of a backtest on two devices, whose training magnifies rounding
BACKTEST = {"assets": 300, "months": 240, "factors": 10}  # of the example desk that is timed


class Comparison(NamedTuple):
    case: str
    reference: Entrant
    apart: Distance
    agrees: bool


def rivals(entrant: Entrant) -> list[Entrant]:
    """The other fast ways: torch on the same device, and the kernels on the CPU."""
    others = ON_THE_CPU, Entrant(backends.TORCH, entrant.device)
    return [each for each in others if each != entrant]


def comparisons(entrant: Entrant) -> Iterator[Comparison]:
    references = [
        (rivals(entrant)[0], ROWS, EXACT),
        (Entrant(backends.CVXPYLAYERS), CONE_ROWS, OF_A_CONE_SOLVER),
    ]
    for name, case in cases.CASES.items():
        for reference, rows, most in references:
            terms = case(rows)
            found, expected = (agreement.both_passes(each, terms) for each in (entrant, reference))
            apart = agreement.distance(found, expected)
            most = SINGLE if entrant.dtype == torch.float32 else most
            yield Comparison(name, reference, apart, apart.is_within(most))


def timings(entrant: Entrant) -> Iterator[tuple[str, int, list[float]]]:
    """Each case and its rows, with the seconds a row of the entrant and then of its rivals."""
    for name, (case, on_cpu, on_gpu) in TIMED.items():
        for rows in on_cpu if entrant.device.type == "cpu" else on_gpu:
            terms = case(rows)
            yield name, rows, [_seconds_a_row(each, terms) for each in (entrant, *rivals(entrant))]


def _seconds_a_row(entrant: Entrant, terms: cases.Keywords) -> float:
    """The median over both passes, with every input already on the device."""
    if entrant.backend is backends.TORCH and entrant.device.type == "cpu":
        terms = cases.first_rows(terms, TORCH_ROWS)
    terms = {name: _on(entrant, each) for name, each in terms.items()}
    xi, times = terms["xi"].detach().requires_grad_(), [0.0]
    slope = torch.arange(len(xi), device=xi.device).to(xi).cos().expand_as(terms["mu_hat"])
    while len(times) < 3 or sum(times[2:]) < SECONDS:  # the first call may load or check something
        start = time.perf_counter()
        weights = robust_weights(**terms | {"xi": xi}, backend=entrant.backend.name)
        torch.autograd.grad(weights, xi, slope)[0].cpu()
        times.append(time.perf_counter() - start)
    return statistics.median(times[2:]) / len(slope)


def _on(entrant: Entrant, term: Any) -> Any:
    if isinstance(term, cases.Exposures | cases.FactorCovariance):
        return type(term)(*(_on(entrant, part) for part in vars(term).values()))
    return entrant.tensor(term) if isinstance(term, torch.Tensor) else term


class TimedBacktest(NamedTuple):
    seconds: dict[str, float]  # by the kind of device
    apart: float  # the largest difference between their returns


def timed_backtest(kind: str) -> TimedBacktest:
    """A whole backtest of a made-up desk on a kind of device, and then on the CPU."""
    with tempfile.TemporaryDirectory() as folder, silenced():
        desk = example_desk(**BACKTEST)
        Outputs("an example", False).write({Path(folder, k): x for k, x in desk.files.items()})
        config, seconds, returns = Path(folder, CONFIG_NAME), {}, []
        for device in dict.fromkeys((kind, "cpu")):
            start = time.perf_counter()
            returns.append(
                backtest(config=config, device=cast(Any, device), cross_check="never").returns
            )
            seconds[device] = time.perf_counter() - start
    return TimedBacktest(seconds, float((returns[0] - returns[-1]).abs().max().max()))
