"""Totals of a book's positions, and its Greeks by underlying."""

import csv

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT

import fastcas as fc
from fastcas.book import journal
from fastcas.cli import main

MARKET = {"underlying": ["A", "B"], "spot": [100, 90], "vol": [0.2, 0.3], "rate": 0.03}
TABLES = {"market": MARKET, "correlations": {"first": "A", "second": "B", "correlation": 0.4}}
TRADES = pd.DataFrame(
    {
        "id": ["a", "b", "c", "d"],
        "desk": ["x", "y", "x", "y"],
        "underlying": ["A", "B", "A B", "A"],
        "quantity": [10, -20, 5, 7],
        "strike": [100, 95, 92, 110],
        "maturity": 1.0,
        "fixings": 12,
    }
)


def numbers(cell):
    return [float(word) for word in str(cell).split()]


def lines(report):
    return report.totals.set_index(["by", "group", "underlying", "contract"]).sort_index()


def test_totals_are_sums_of_positions():
    report = fc.book_report(TRADES, by="desk", greeks=["delta", "gamma", "rho"], **TABLES)
    trades, totals = report.trades, lines(report)
    whole, on_a = totals.loc["book", "", "", ""], totals.loc["book", "", "A", ""]
    assert whole["value"] == pytest.approx(trades["value"].sum())
    assert whole["rho"] == pytest.approx((trades["rho"] * trades["quantity"]).sum())
    assert totals.loc["desk", "y", "", ""]["value"] == pytest.approx(trades["value"][1::2].sum())
    deltas = [numbers(trades["delta"][row])[0] for row in (0, 2, 3)]
    assert on_a["delta"] == pytest.approx(np.dot(deltas, [10, 5, 7]))
    assert totals.loc["book", ""]["value"].sum() == pytest.approx(2 * whole["value"])
    assert (whole["trades"], whole["failed"], whole["error"]) == (4, 0, "")


def test_a_baskets_greeks_by_underlying():
    report = fc.book_report(TRADES, greeks=["delta", "gamma"], **TABLES)
    basket = report.risk[report.risk["id"] == "c"]
    assert basket["underlying"].tolist() == ["A", "B"]
    assert basket["delta"].tolist() == numbers(report.trades["delta"][2])
    assert basket["gamma"].tolist() == numbers(report.trades["gamma"][2])[::3]


@pytest.mark.parametrize(("quantities", "times"), [([1, 1], 2), ([1, -1], 0)])
def test_errors_of_a_shared_seed_add_and_cancel(quantities, times):
    book = {"strike": 100, "maturity": 1, "fixings": 12, "spot": 100, "vol": 0.3}
    report = fc.book_report({**book, "quantity": quantities})
    stderr = report.trades["stderr"][0]
    assert report.totals["value_stderr"] == pytest.approx([times * stderr], abs=1e-3 * stderr)


def test_a_totals_error_matches_its_scatter_over_seeds():
    strikes = np.linspace(90, 110, 30)
    book = {"strike": strikes, "maturity": strikes / 100, "fixings": 12, "spot": 100, "vol": 0.4}
    runs = [fc.book_report(book, n=64, seed=seed).totals for seed in range(40)]
    claimed = np.mean([run["value_stderr"][0] ** 2 for run in runs]) ** 0.5
    assert 0.7 < np.std([run["value"][0] for run in runs], ddof=1) / claimed < 1.4


def test_a_total_with_a_failed_row_says_so():
    report = fc.book_report(TRADES.assign(maturity=[1, -1, 1, 1]), by="desk", **TABLES)
    totals = lines(report)
    assert totals.loc["book", "", "", ""]["error"] == "1 of 4 trades failed, and are left out"
    assert totals.loc["book", "", "B", ""]["failed"] == 1
    assert totals.loc["desk", "x", "", ""]["error"] == ""


def test_an_absent_column_is_named():
    with pytest.raises(ValueError, match="trader"):
        fc.book_report(TRADES, by="trader", **TABLES)


def desk(folder, *flags):
    example = ROOT / "examples" / "desk"
    tables = ("market", "correlations", "history", "holidays")
    flags += (*(f"--{name}={example / name}.csv" for name in tables), "--valuation-date=2025-02-10")
    flags += tuple(f"--{name}={folder / name}.csv" for name in ("output", "totals", "risk"))
    return main(["price", str(example / "trades.csv"), "--greeks=delta", "--by=desk", *flags])


def test_delta_by_futures_contract(tmp_path):
    assert desk(tmp_path) == 0
    totals, risk = (pd.read_csv(tmp_path / f"{name}.csv") for name in ("totals", "risk"))
    crude = totals[(totals["by"] == "book") & (totals["underlying"] == "CRUDE")]
    by_contract = crude.dropna(subset="contract").set_index("contract")["delta"]
    risk = risk[risk["underlying"] == "CRUDE"]
    expected = (risk["delta"] * risk["quantity"]).groupby(risk["contract"]).sum()
    assert by_contract.to_dict() == pytest.approx(expected.to_dict())
    assert (len(by_contract), by_contract.sum()) == (4, pytest.approx(crude["delta"].iloc[0]))


def test_a_resumed_run_has_the_same_totals(tmp_path, monkeypatch):
    def read():
        return list(csv.reader((tmp_path / "totals.csv").read_text().splitlines()))

    def stop_after_one(self, entries, append=journal.Journal.append):
        append(self, entries)
        if isinstance(entries, list):
            raise KeyboardInterrupt

    assert desk(tmp_path) == 0
    unbroken = read()
    (tmp_path / "totals.csv").unlink()
    with monkeypatch.context() as patch:
        patch.setattr(journal.Journal, "append", stop_after_one)
        assert desk(tmp_path) == 130
    assert (desk(tmp_path, "--resume"), read()) == (0, unbroken)
