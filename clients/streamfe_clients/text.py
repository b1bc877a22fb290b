"""Users' text, such as file names, made safe for a terminal or a spreadsheet."""

import re


def printable(text: str) -> str:
    """`text` with the characters that could steer a terminal written as escapes."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


def no_formula(text: str) -> str:
    """With an apostrophe in front, if a spreadsheet would otherwise run it."""
    return "'" + text if re.match(r"[\t\r\n]|\s*[=+@-]", text) else text


def csv_cell(text: str) -> str:
    cell = no_formula(text)
    # The csv module leaves a carriage return bare unless its own lines end in one.
    needs_quotes = not cell.isprintable() or any(mark in cell for mark in ',;"')
    return '"' + cell.replace('"', '""') + '"' if needs_quotes else cell
