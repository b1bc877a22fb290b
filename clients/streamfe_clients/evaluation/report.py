"""A report as a Markdown table and as a chart."""

import re
from typing import Any

from streamfe.compensation.model import CLEAN
from streamfe_clients.evaluation.methods import BASELINE, FOUND

AS_RECORDED = "as recorded"  # the user's own audio, whose key in results.json is CLEAN
_FEWEST_DRAWN = 5  # an interval from fewer speakers or utterances means nothing


def _title(environment: str) -> str:
    return AS_RECORDED if environment == CLEAN else environment


def _grid(report: dict[str, Any]) -> tuple[list[str], list[str], dict[tuple[str, str], Any]]:
    cells = {(row["method"], row["environment"]): row for row in report["results"]}
    methods, environments = (list(dict.fromkeys(names)) for names in zip(*cells, strict=True))
    return methods, environments, cells


def _escaped(text: str) -> str:
    return re.sub(r"([|<>\\`*\[\]&])", r"\\\1", text)


def _markdown(rows: list[list[str]]) -> str:
    rows = [list(map(_escaped, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])])
    lines = ([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in rows)
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _with_interval(cell: dict[str, Any], name: str) -> str:
    if name not in cell:
        return ""
    low, high = cell[f"{name}_interval"]
    return f"{cell[name]:.1f} ({low:.1f} to {high:.1f})"


def table(report: dict[str, Any]) -> str:
    methods, environments, cells = _grid(report)
    *others, last = environments
    rows = [["method", *map(_title, environments), "first utterances", "% fewer errors"]]
    for method in methods:
        rates = [f"{cells[method, environment]['wer']:.1f}" for environment in others]
        final = cells[method, last]
        rates += [_with_interval(final, "wer"), f"{final['first_utterance_wer']:.1f}"]
        rows.append([method, *rates, _with_interval(final, "fewer_errors")])
    text = f"Word error rate in %, with 95% intervals over {report['resampled']}. "
    text += f"The last columns are for “{_title(last)}”, where the first utterances are each "
    text += "speaker's."
    if report.get("by_character"):
        text += " In scripts that have no spaces, each character with its marks counts as a word."
    if any(method.endswith(FOUND) for method in methods):
        text += f" Methods marked{FOUND} found the utterances themselves in continuous audio. "
        text += "The others had the same audio cut at the true times."
    text += "\n\n"
    text += _markdown(rows if BASELINE in methods else [row[:-1] for row in rows])
    text += "".join(f"\n{_escaped(sentence)}\n" for sentence in verdicts(report))

    choosing = [method for method in methods if "chosen" in cells[method, environments[0]]]
    if choosing:
        rows = [["environment", *choosing]]
        for environment in environments:
            if "chosen" in cells[choosing[0], environment]:
                rows.append(
                    [_title(environment), *(_choice(cells[m, environment]) for m in choosing)]
                )
        text += "\nUtterances given the right environment, or, where none is known to be right, "
        text += f"the usual choice.\n\n{_markdown(rows)}"
    return text


def verdicts(report: dict[str, Any]) -> list[str]:
    """Does it help? A sentence or two for the user's own audio, and for what was simulated."""
    methods, environments, cells = _grid(report)
    answers = []
    for environment in dict.fromkeys([environments[0], environments[-1]]):
        rows = [cells[m, environment] for m in methods if "fewer_errors" in cells[m, environment]]
        place = "On your audio" if environment == CLEAN else f"In “{environment}”, a simulation"
        if rows and report["draws_from"] < _FEWEST_DRAWN:
            return [f"To tell what helps, list at least {_FEWEST_DRAWN} recordings."]
        if rows:
            answers.append(f"{place}, {_verdict(rows)}")
    return answers


def _verdict(rows: list[dict[str, Any]]) -> str:
    best = max(rows, key=lambda row: (row["fewer_errors_interval"][0] > 0, row["fewer_errors"]))
    gain, (low, high) = best["fewer_errors"], best["fewer_errors_interval"]
    name = best["method"] + f", the best of {len(rows)}," * (len(rows) > 1)
    amount = f"{abs(gain):.0f}% {'fewer' if gain >= 0 else 'more'} errors than the baseline"
    if low > 0:
        text = f"streamfe helps: {name} makes {amount} (95% interval: {low:.0f} to {high:.0f}%)."
    elif high < 0:
        return (
            f"streamfe does harm: {name} makes {amount} (95% interval: {-high:.0f} to {-low:.0f}%)."
        )
    else:
        text = (
            f"no gain is shown: {name} makes {amount}, which may be chance (95% interval: from "
            f"{abs(low):.0f}% more to {high:.0f}% fewer)."
        )
    harmful = [row["method"] for row in rows if row["fewer_errors_interval"][1] < 0]
    return text + f" Worse than the baseline: {', '.join(harmful)}." * bool(harmful)


def _choice(cell: dict[str, Any]) -> str:
    # Nobody has told us the true environment of the user's own audio.
    if "selection_accuracy" in cell and cell["environment"] != CLEAN:
        return f"{cell['selection_accuracy']:.0f}% right"
    name, count = max(cell["chosen"].items(), key=lambda item: item[1])
    return f"{100 * count / sum(cell['chosen'].values()):.0f}% {name or 'none'}"


def chart(report: dict[str, Any]) -> Any:
    """A matplotlib figure with one panel for each environment."""
    from matplotlib.figure import Figure

    methods, environments, cells = _grid(report)
    columns = min(len(environments), 4)
    rows = -(-len(environments) // columns)
    size = (1.4 + 2.5 * max(columns, 2), rows * (0.8 + 0.22 * len(methods)) + 0.4)
    figure = Figure(size, dpi=110, layout="constrained")
    panels = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel()
    colours = ["#7d8590" if method.startswith(BASELINE) else "#2a7ab0" for method in methods]
    for panel, environment in zip(panels, environments, strict=False):
        rates = [cells[method, environment]["wer"] for method in methods]
        lows, highs = zip(*(cells[m, environment]["wer_interval"] for m in methods), strict=True)
        panel.barh(methods, rates, color=colours, height=0.7)
        panel.hlines(methods, lows, highs, color="#1c2128", linewidth=1)
        if BASELINE in methods:
            panel.axvline(rates[methods.index(BASELINE)], color="#7d8590", linestyle=":")
        panel.set_title(_title(environment), fontsize=10, parse_math=False)
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelbottom=True)
    for panel in panels[len(environments) :]:
        panel.set_visible(False)
    panels[0].invert_yaxis()
    figure.supxlabel("Word error rate (%), with 95% intervals", fontsize=10)
    return figure
