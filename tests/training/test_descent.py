import pytest
import torch

from diffxi import DiffxiError
from diffxi.training.descent import BETA, EPSILON, Descent
from diffxi.training.objectives import Objective

START = torch.tensor([1.0, -2.0, 0.5], dtype=torch.float64)


def test_the_steps_are_those_of_torch_adam():
    descent = Descent(START, lambda x, step: (x.cosh() * (1 + step % 3)).sum(), 30, 0.1)
    x = START.clone().requires_grad_()
    adam = torch.optim.Adam([x], betas=(BETA, BETA), eps=EPSILON)
    for state in descent.states_after(descent.first_state()):
        adam.param_groups[0]["lr"] = descent.rate(state.step)
        adam.zero_grad()
        descent.loss(x, state.step).backward()
        adam.step()
        torch.testing.assert_close(state.parameters, x.detach(), atol=1e-12, rtol=0)


@pytest.mark.parametrize(
    ("loss", "cause"),
    [
        (lambda x, step: x.sum() / (3 - step), "loss is not finite at step 3"),
        (lambda x, step: (x - START).abs().sqrt().sum(), "gradient is not finite at step 1"),
    ],
)
def test_a_value_that_is_not_finite_stops_the_descent(loss, cause):
    with pytest.raises(DiffxiError, match=cause):
        Descent(START, loss, 5, 0.1).finish()


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("mean", 2),
        ("worst", -2),
        ("tail", -0.5),
        ("sharpe", 2 / 7.5**0.5),
        ("utility", 2 - 3 / 2 * 7.5),
    ],
)
def test_scores(name, expected):
    returns = torch.tensor([4.0, -2.0, 1.0, 5.0, 2.0])
    assert float(Objective(name, tail_share=0.4, risk_aversion=3).score(returns)) == pytest.approx(
        expected
    )
