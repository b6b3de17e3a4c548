import numpy as np
import pytest

from diffxi import robust_weights
from diffxi.models import rules

VARIANCES = np.array([0.01, 0.04])


def test_the_published_rules():
    assert rules.paper_xi(VARIANCES, 25) == pytest.approx([4e-4, 4e-4])
    assert rules.inverse_variance_xi(VARIANCES, 3.0) == pytest.approx([18, 4.5])
    # With two degrees of freedom, χ² is exponential.
    assert rules.chi_square_xi(VARIANCES, 10) == pytest.approx(
        -2 * np.log(0.05) * np.array([1e-3, 4e-3])
    )


def test_a_riskless_asset_gets_a_finite_xi():
    assert np.isfinite(rules.inverse_variance_xi(np.array([0.0, 0.04]), 1.0)).all()


@pytest.mark.parametrize("n", [3, 300])
def test_the_grid_reaches_from_markowitz_to_equal_weight(n):
    estimates = np.random.default_rng(0).normal(0, 1e-3, (5, n))
    grid = rules.kappa_grid(rules.spread(estimates), n)
    assert grid[0] == 0
    weights = robust_weights(estimates, grid[-1] ** 2, np.eye(n), 1.0).numpy()
    assert np.abs(n * weights - 1).max() < 0.15
