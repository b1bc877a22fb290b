"""The results as one HTML file, which runs no script and loads nothing."""

from collections.abc import Iterable, Sequence
from html import escape

from streamfe_clients.checking import wording
from streamfe_clients.checking.plot import plot
from streamfe_clients.checking.run import MAX_PLOTS, Checked, Results
from streamfe_clients.text import printable

_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>Audio check</title>
<style>
:root { color-scheme: light dark }
:root { --soft: #59626e; --line: #d9dde3; --accent: #0b6f6a; --bad: #b3261e }
@media (prefers-color-scheme: dark) {
  :root { --soft: #a3acb8; --line: #363c45; --accent: #5fd3c9; --bad: #ff9088 }
}
body { font: 15px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h2 { font-size: 1.1rem; margin: 2.5rem 0 .25rem } h2, td, li { overflow-wrap: anywhere }
a { color: inherit } b { color: var(--bad) } ul { padding-left: 1.2rem; margin: .5rem 0 }
.soft { color: var(--soft); margin: .25rem 0 } .wide { overflow-x: auto }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
th, td { padding: .3rem .6rem; border-bottom: 1px solid var(--line); text-align: right }
th { color: var(--soft); font-weight: 500; white-space: nowrap }
tr > :first-child, tr > :last-child { text-align: left; min-width: 9rem }
text { fill: var(--soft); font-size: 11px; text-anchor: end; dominant-baseline: middle }
.time { text-anchor: middle } .grid { stroke: var(--line) } .problem { fill: var(--bad) }
.speech { fill: var(--accent); opacity: .12 } polyline { fill: none; stroke-linejoin: round }
.level { stroke: var(--accent) } .noise { stroke: var(--soft); stroke-dasharray: 4 3 }
</style>
<h1>Audio check</h1>
"""
_KEY = (
    "Difficulty is the percentage of words that a small recogniser would get wrong in read English "
    "that sounded so. C50 is high in a dry room. In the plots, the line is the level, the dashes "
    "are the noise, and speech is shaded."
)


def page(results: Results) -> str:
    checked = results.worst_first()
    parts = [_HEAD, f"<p>{wording.summary(results)}</p>"]
    if len(checked) > 1:
        advice = wording.advice_by_count(results)
        parts.append(
            _list(f"<b>{_text(code)}</b> ({n}): {_text(text)}" for code, n, text in advice)
        )
    parts += [_table(checked), f'<p class="soft">{_KEY}</p>']
    if results.failed:
        parts.append("<h2>Could not be read</h2>")
        parts.append(_list(_text(f"{each.key}: {each.error}") for each in results.failed))
    parts += (_section(number, each) for number, each in enumerate(checked[:MAX_PLOTS]))
    if len(checked) > MAX_PLOTS:
        parts.append(f'<p class="soft">Only the worst {MAX_PLOTS} are drawn.</p>')
    return "\n".join(parts) + "\n</html>\n"


def _text(text: str) -> str:
    return escape(printable(text))


def _list(items: Iterable[str]) -> str:
    return f"<ul>{''.join(f'<li>{item}</li>' for item in items)}</ul>"


def _row(tag: str, cells: Iterable[str]) -> str:
    return f"<tr>{''.join(f'<{tag}>{cell}</{tag}>' for cell in cells)}</tr>\n"


def _table(checked: Sequence[Checked]) -> str:
    rows = [_row("th", ["Recording", *wording.HEADINGS, "Problems"])]
    for number, each in enumerate(checked):
        name = _text(each.key)
        name = f'<a href="#r{number}">{name}</a>' if number < MAX_PLOTS else name
        codes = ", ".join(f"<b>{_text(problem.code)}</b>" for problem in each.report.problems)
        rows.append(_row("td", [name, *wording.cells(each.report), codes or "none"]))
    return f'<div class="wide"><table>{"".join(rows)}</table></div>'


def _section(number: int, checked: Checked) -> str:
    report = checked.report
    notes = [
        f"<b>{_text(problem.code)}</b> ({wording.times(problem)}): {_text(problem.text)}"
        for problem in report.problems
    ] or ["The audio looks good."]
    notes += map(_text, [*wording.facts(report), *checked.notices])
    picture = plot(report, checked.timeline) if checked.timeline else ""
    return f'<h2 id="r{number}">{_text(checked.key)}</h2>{_list(notes)}{picture}'
