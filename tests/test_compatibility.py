"""What release 1.0.0 stored still opens, and what was written against it still runs.

That release wrote `data/format_1_journal.jsonl`, in a run of `data/format_1_book.csv` with `FLAGS`
that Ctrl-C ended, and `data/format_1_regression.json`. Never change these files: add others.
"""

import csv
import json

import pytest
from helpers import ROOT, python

from fastcas.cli import main

DATA = ROOT / "tests/data"
FLAGS = ["--greeks", "delta,gamma,vega", "--valuation-date", "2026-01-31", "--n", "256"]
FLAGS += ["--seed", "3"]
GREEKS = ["delta", "delta_stderr", "gamma", "gamma_stderr", "vega", "vega_stderr"]


def test_a_program_that_uses_the_whole_released_interface(tmp_path):
    done = python(DATA / "released_interface.py", cwd=tmp_path)
    assert done.stdout == "the interface of 1.0.0 holds\n"


def resume(folder, journal):
    output = folder / "out.csv"
    (folder / "out.csv.partial").write_bytes(journal)
    book = str(DATA / "format_1_book.csv")
    assert main(["price", book, *FLAGS, "-o", str(output), "--resume"]) == 1  # Two rows fail.
    assert list(folder.iterdir()) == [output]
    return list(csv.DictReader(output.read_text("utf-8-sig").splitlines()))


def test_the_releases_journal_is_resumed(tmp_path, capsys):
    journal = (DATA / "format_1_journal.jsonl").read_bytes()
    rows, saved = resume(tmp_path, journal), dict(json.loads(journal.splitlines()[1]))
    assert rows[4]["error"] == saved.pop(4) == "row 6: spot must be positive, got -100.0"
    assert sorted(saved) == [0, 1, 2, *range(5, 13)]
    for index, (price, stderr, bias, converged, *greeks) in saved.items():
        row = rows[index]
        assert (row["converged"], row["error"]) == (str(converged), "")
        names = ["price", "stderr", "bias", *GREEKS]
        for name, value in zip(names, [price, stderr, bias, *greeks], strict=True):
            expected = value if isinstance(value, list) else [value]
            assert [float(number) for number in row[name].split()] == expected
    assert "resuming 12 rows from a run by an earlier fastcas" in capsys.readouterr().err
    assert "abc" in rows[3]["error"]
    assert [float(row["price"]) for row in rows[13:]] == pytest.approx([9.5093, 10.3379], abs=0.01)


def test_the_rows_of_the_releases_journal_are_not_priced_again(tmp_path):
    journal = (DATA / "format_1_journal.jsonl").read_bytes()
    rows = resume(tmp_path, journal.replace(b"[10.450583572185733,", b"[42.0,"))
    assert rows[0]["price"] == "42.0"


def test_the_releases_regression_record_is_compared_with_todays_code():
    record = DATA / "format_1_regression.json"
    done = python(ROOT / "perf/regression.py", "compare", record, ROOT, "--quick", check=False)
    # Timings this short are noise, so either verdict will do. Each figure must get one.
    assert done.returncode == int("WORSE" in done.stdout), done.stderr
    lines = [" ".join(line.split()) for line in done.stdout.splitlines()]
    for kind, figures in json.loads(record.read_text())["figures"].items():
        for name in figures:
            changes = [line.removeprefix(f"{kind} {name} ").split()[0] for line in lines]
            assert sum(change.replace(".", "").isdigit() for change in changes), (name, lines)
