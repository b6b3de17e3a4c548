"""A stranger's installs, each in a new environment outside the checkout. They reach the index."""

import os
import subprocess
import sys

import pytest

import diffxi
from tests.support import ROOT, monthly

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_an_outside_install_does_the_main_job(route, tmp_path):
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}

    def run(*command):
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    source = f"git+{ROOT.as_uri()}"
    if route == "wheel":
        run(sys.executable, "-m", "build", "--outdir", "dist", ROOT)
        (source,) = tmp_path.glob("dist/*.whl")
    run(sys.executable, "-m", "venv", "venv")
    python, command = tmp_path / "venv/bin/python", tmp_path / "venv/bin/diffxi"
    # Only torch is pinned, to keep the download small. The rest is what a stranger would get.
    run(python, "-m", "pip", "install", "--quiet", "torch==2.13.0", source)

    (package,) = tmp_path.glob("venv/lib/*/site-packages/diffxi")
    assert (package / "py.typed").exists()
    assert not (package.parent / "train").exists()
    assert run(command, "--version") == f"diffxi {diffxi.__version__}\n"
    assert "of the gap" in run(python, "-m", "diffxi.train", "--out", "run")
    assert "image/svg" in (tmp_path / "run/report.html").read_text()
    monthly().to_parquet(tmp_path / "returns.parquet")
    assert "tuned κI" in run(command, "train", "returns.parquet", "--out", "past")
    assert "Expected return" in run(command, "allocate", "past", "returns.parquet")
    run(command, "example", "desk")
    assert "Markowitz" in run(command, "train", "--config", "desk/config.toml", "--out", "desk/run")
    assert "Held by" in run(command, "allocate", "desk/run", "--holdings", "desk/holdings.csv")
