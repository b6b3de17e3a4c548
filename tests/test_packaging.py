"""What the project promises about versions, systems and its own test data."""

import os
import shutil
import subprocess
import tomllib

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from packaging.version import Version

from tests.conftest import real_data
from tests.support import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
REQUIRED = {
    canonicalize_name(each.name): each.specifier
    for each in map(
        Requirement, PROJECT["dependencies"] + PROJECT["optional-dependencies"]["moreau"]
    )
}


def pins(name):
    lines = (ROOT / name).read_text("utf-8").splitlines()
    pairs = (line.split("==") for line in lines if not line.startswith("#"))
    return {canonicalize_name(package): Version(version) for package, version in pairs}


def test_the_oldest_versions_tested_are_the_lower_bounds():
    bounds = {
        name: Version(bound.version)
        for name, specifier in REQUIRED.items()
        for bound in specifier
        if bound.operator == ">="
    }
    assert bounds.keys() == REQUIRED.keys()
    assert pins("oldest-versions.txt") == bounds


@pytest.mark.parametrize("package", ["cvxpy", "cvxpylayers", "numba"])
def test_a_package_used_through_private_names_is_capped_at_the_tested_release(package):
    tested = pins("tested-versions.txt")[package]
    assert tested in REQUIRED[package]
    ahead = 2 if package == "cvxpy" else 1  # skfolio holds it back, so `test-newest` runs the next
    assert f"{tested.major}.{tested.minor + ahead}" not in REQUIRED[package]


@pytest.mark.skipif(not shutil.which("make"), reason="make is not installed")
@pytest.mark.parametrize(
    ("system", "used", "unused"), [("Windows_NT", "Scripts", "bin"), ("", "bin", "Scripts")]
)
def test_the_makefile_finds_the_environment_s_programs(system, used, unused):
    command = ["make", "--dry-run", "--always-make", f"OS={system}", "demo", "test-full"]
    outside_make = {"PATH": os.environ["PATH"]}
    plan = subprocess.check_output(command, cwd=ROOT, env=outside_make, text=True)
    assert f".venv/{used}/python -m diffxi.train" in plan
    assert f"/{unused}/" not in plan


def test_a_data_folder_that_lacks_a_file_fails_and_no_folder_skips(tmp_path, monkeypatch):
    monkeypatch.setenv("DIFFXI_DATA", str(tmp_path))
    with pytest.raises(pytest.fail.Exception, match=r"lacks GICS_returns\.csv"):
        real_data.__wrapped__()
    monkeypatch.delenv("DIFFXI_DATA")
    with pytest.raises(pytest.skip.Exception, match="not set"):
        real_data.__wrapped__()
