"""The results as a table, JSON, CSV or a page."""

import json
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path

from rich.cells import cell_len

from streamfe.errors import OptionError
from streamfe.quality.report import VERSION, Report
from streamfe_clients.checking import wording
from streamfe_clients.checking.page import page
from streamfe_clients.checking.run import Results
from streamfe_clients.text import csv_cell, printable

_MEASURES = [field.name for field in fields(Report) if field.name != "problems"]
_WIDEST_NAMES = 48  # a longer name pushes only its own row aside


def _table(results: Results) -> str:
    checked = results.worst_first()
    names = ["Recording", *(printable(each.key).replace("\n", r"\n") for each in checked)]
    width = min(max(map(cell_len, names)), _WIDEST_NAMES)
    rows = [[*wording.HEADINGS, "Problems"]]
    for report in (each.report for each in checked):
        codes = ", ".join(problem.code for problem in report.problems)
        rows.append([*wording.cells(report), codes or "none"])
    lines = []
    for name, (*cells, codes) in zip(names, rows, strict=True):
        figures = map(str.rjust, cells, (max(len(heading), 7) for heading in wording.HEADINGS))
        lines.append("  ".join([name + " " * (width - cell_len(name)), *figures, codes]))
    if len(checked) == 1:
        report = checked[0].report
        notes = [f"{p.code} ({wording.times(p)}): {p.text}" for p in report.problems]
        notes = (notes or ["The audio looks good."]) + wording.facts(report)
    else:
        notes = [f"{code} ({n}): {text}" for code, n, text in wording.advice_by_count(results)]
    return printable("\n".join(lines + [""] * bool(notes) + notes)) + "\n"


def _json(results: Results) -> str:
    recordings = [
        {"recording": each.key, **each.report.to_dict(), "notices": each.notices}
        for each in results.worst_first()
    ]
    errors = [{"recording": each.key, "error": each.error} for each in results.failed]
    document = {"version": VERSION, "recordings": recordings, "errors": errors}
    return json.dumps(document, indent=1) + "\n"


def _csv(results: Results) -> str:
    rows = [["recording", *_MEASURES, "problems", "error"]]
    for each in results.worst_first():
        values = (getattr(each.report, name) for name in _MEASURES)
        cells = ["" if value is None else json.dumps(value) for value in values]
        codes = " ".join(problem.code for problem in each.report.problems)
        rows.append([csv_cell(each.key), *cells, csv_cell(codes), ""])
    empty = [""] * (len(_MEASURES) + 1)
    rows += ([csv_cell(each.key), *empty, csv_cell(each.error)] for each in results.failed)
    return "".join(",".join(row) + "\n" for row in rows)


FORMATS: dict[str, Callable[[Results], str]] = {
    "table": _table,
    "json": _json,
    "csv": _csv,
    "html": page,
}


def choose_format(asked: str | None, output: Path | None) -> str:
    if asked is not None:
        if asked not in FORMATS:
            raise OptionError(f"--format takes one of {', '.join(FORMATS)}, not {asked!r}")
        return asked
    suffix = output.suffix.lower() if output else ".txt"
    if (form := {".txt": "table", ".htm": "html"}.get(suffix, suffix[1:])) not in FORMATS:
        raise OptionError(f"end the name {output} in .json, .csv, .html or .txt, or give --format")
    return form
