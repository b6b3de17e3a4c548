import pytest
import torch

from diffxi.policy import ledger
from diffxi.problem.costs import Costs


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def test_costs_and_drift_in_a_worked_example():
    weights = tensor([[0.5, 0.5], [0.5, 0.5], [0.0, 1.0]])
    returns = tensor([[0.5, -0.1], [0.0, 0.0], [0.3, 0.02]])
    holdings = ledger.holdings_before(weights, returns, tensor([0, 0]))
    entries = ledger.settle(weights, holdings, returns, Costs(tensor([0.01, 0.03])))
    # Buying from cash trades 1. Then 0.75 and 0.45 of 1.2 are 0.625 and 0.375, each 0.125 off.
    assert entries.turnover.tolist() == pytest.approx([1, 0.25, 1])
    assert entries.net.tolist() == pytest.approx([0.2 - 0.02, -0.005, 0.02 - 0.02])


def test_a_market_neutral_book_drifts_as_a_share_of_all_the_wealth():
    drifted = ledger.drift(tensor([1, -1]), tensor([0.1, -0.1]))
    assert drifted.tolist() == pytest.approx([1.1 / 1.2, -0.9 / 1.2])


@pytest.mark.parametrize("weights", [[1.0, 0.0], [2.0, -1.0]])
def test_a_total_loss_leaves_nothing_and_a_finite_gradient(weights):
    weights = tensor(weights).requires_grad_()
    drifted = ledger.drift(weights, tensor([-1, 0]))
    drifted.sum().backward()
    assert not drifted.any()
    assert weights.grad.isfinite().all()
