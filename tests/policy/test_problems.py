import numpy as np
import pytest

from diffxi.api.job import prepare
from diffxi.api.settings import Settings
from diffxi.errors import SolverError
from diffxi.policy import problems as module
from diffxi.problem import Status


@pytest.mark.parametrize("failures", [1, 2])
def test_a_failed_row_is_tried_once_more_with_a_little_more_xi(returns, monkeypatch, failures):
    job = prepare(Settings.of({"returns": returns, "budget": 0}))
    problems = job.policy.problems(job.panel, np.array([50, 51]))
    xi, solve, given = 1e-6 + job.policy.xi(problems), module.solve, []

    def failing(mu_hat, xi, **terms):
        solution = solve(mu_hat, xi, **terms)
        given.append(xi)
        if len(given) <= failures:
            solution.status[1] = Status.FAILED
        return solution

    monkeypatch.setattr(module, "solve", failing)
    if failures == 2:
        with pytest.raises(SolverError, match="On 2004-04-30"):
            problems.solve(xi)
    else:
        assert problems.solve(xi).weights.isfinite().all()
    assert (given[1] / xi)[:, 0].tolist() == pytest.approx([1, 1.001])
