"""Autograd against central differences, along one random direction for each input."""

import numpy as np
import pytest
import torch


def assert_gradients_match(function, *values):
    rng = np.random.default_rng(3)
    inputs = [torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in values]
    result = function(*inputs)
    upstream = torch.tensor(rng.normal(size=result.shape))
    for position, gradient in enumerate(torch.autograd.grad(result, inputs, upstream)):
        value = np.asarray(values[position])
        direction = value * rng.normal(size=value.shape)
        if value.ndim == 2 and np.array_equal(value, value.T):
            direction = (direction + direction.T) / 2
        ahead, behind = (
            function(*values[:position], value + step * direction, *values[position + 1 :])
            for step in (1e-5, -1e-5)
        )
        expected = float(((ahead - behind) * upstream).sum()) / 2e-5
        assert (gradient.numpy() * direction).sum() == pytest.approx(expected, rel=1e-5, abs=1e-6)
