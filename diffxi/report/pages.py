"""The self-contained pages of a run and of a backtest."""

from html import escape

from diffxi.learning.result import Run
from diffxi.studies.backtest.summary import Backtest


def run_page(run: Run) -> str:
    return f"<!doctype html><meta charset=utf-8><p>{escape(run.findings.verdict)}"


def backtest_page(result: Backtest) -> str:
    return f"<!doctype html><meta charset=utf-8><p>{escape(result.verdict)}"
