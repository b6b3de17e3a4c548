import json

import numpy as np
import pytest

import diffxi
from tests.support import contents, torchrun

COUNTING = """
import json, os, sys, diffxi
from diffxi.solvers import routes
sizes, adjoint = set(), routes.adjoint
routes.adjoint = lambda *given: sizes.add(len(given[2])) or adjoint(*given)
for settings in json.loads(sys.argv[1]):
    settings["out"] += os.environ["RANK"]
    xi = diffxi.fit(**settings).xi.tolist()
    print(json.dumps([settings["out"], xi, max(sizes)]) + "\\n", end="", flush=True)
    sizes.clear()
"""


def test_two_ranks_split_the_trials_and_give_the_one_process_result(tmp_path, returns_file):
    shared = {"steps": 12, "held_out_trials": 100, "cross_check": "never", "device": "cpu"}
    runs = {
        "simulated": (shared | {"objective": "tail", "batch_size": 101}, {50, 51}),
        "historical": (
            shared | {"returns": str(returns_file), "candidate": "free", "objective": "net"},
            {48},
        ),
    }
    (tmp_path / "script.py").write_text(COUNTING)
    asked = [settings | {"out": str(tmp_path / name)} for name, (settings, _) in runs.items()]
    lines = map(json.loads, torchrun(tmp_path / "script.py", json.dumps(asked)).splitlines())
    results = {out: (xi, rows) for out, xi, rows in lines}
    for name, (settings, shares) in runs.items():
        ranks = [results[f"{tmp_path / name}{rank}"] for rank in (0, 1)]
        assert {rows for _, rows in ranks} == shares
        assert ranks[0][0] == ranks[1][0] == diffxi.load(tmp_path / f"{name}0").xi.tolist()
        np.testing.assert_allclose(ranks[0][0], diffxi.fit(**settings).xi, rtol=1e-9)
        assert not (tmp_path / f"{name}1").exists()


@pytest.mark.slow
def test_the_command_prints_once_and_resumes_under_torchrun(tmp_path):
    command = ("-m", "diffxi.train", "--device", "cpu", "--out", tmp_path)
    assert torchrun(*command).count("The learned Ξ closes") == 1
    whole = contents(tmp_path)
    np.testing.assert_allclose(diffxi.load(tmp_path).xi, diffxi.fit(device="cpu").xi, rtol=1e-6)
    for path in [tmp_path / "xi.json", *sorted(tmp_path.glob("checkpoints/*"))[5:]]:
        path.unlink()
    torchrun(*command, "--resume")
    assert contents(tmp_path) == whole
