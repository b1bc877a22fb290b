"""The list of recordings to evaluate: TSV or CSV, however a spreadsheet saved it."""

import csv
import io
import re
import unicodedata
from pathlib import Path

from streamfe.errors import OptionError
from streamfe.formats.text import decode_text, encoding_of
from streamfe.training.recordings import Recording

MAX_LIST_BYTES = 64 << 20
_MAX_TITLE_ROWS = 20
_NAMES = {
    "path": ("path", "file", "filename", "audio"),
    "text": ("text", "transcript", "transcription", "sentence"),
    "speaker": ("speaker", "speaker_id", "client_id"),
}


def words(text: str) -> str:
    """Lower case, without punctuation but for the apostrophes inside words."""
    text = unicodedata.normalize("NFKC", text).casefold().replace("\u2019", "'")
    return " ".join(re.findall(r"[^\s']+(?:'[^\s']+)*", "".join(map(_in_a_word, text))))


def _in_a_word(character: str) -> str:
    """Hindi, Tamil and Thai write vowels as marks, which are no letters to a regular expression."""
    category = unicodedata.category(character)
    is_selector = "\ufe00" <= character <= "\ufe0f"
    if is_selector or (category == "Cf" and character != "\u200b"):
        return ""  # it only changes how its neighbours are drawn
    return character if category[0] in "LMN" or character in "'_" else " "


def read_listing(path: Path, encoding: str | None = None) -> list[Recording]:
    """Paths start from the list's folder. Without a speaker column, all is one stream."""
    text = _decode(path, encoding)
    for delimiter in "\t,;|":
        rows = _rows(text, delimiter)
        for number, (_, header) in enumerate(rows[:_MAX_TITLE_ROWS]):
            names = [words(cell).replace(" ", "_") for cell in header]
            columns = {
                column: next((names.index(name) for name in known if name in names), None)
                for column, known in _NAMES.items()
            }
            if columns["path"] is not None and columns["text"] is not None:
                if body := [row for row in rows[number + 1 :] if row[1] != header]:
                    return [_recording(path, *row, len(header), columns) for row in body]
                raise OptionError(f"{path} lists no recordings")
    raise OptionError(f"{path} needs a header row with the columns path, speaker and text")


def _decode(path: Path, encoding: str | None) -> str:
    with path.open("rb") as file:
        content = file.read(MAX_LIST_BYTES + 1)
    if len(content) > MAX_LIST_BYTES:
        raise OptionError(f"{path} is over {MAX_LIST_BYTES >> 20} MB: is it a list of recordings?")
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise OptionError(f"{path} is a workbook: save it as CSV or tab-separated text")
    encoding = encoding or encoding_of(content)
    try:
        return decode_text(content, encoding)
    except LookupError:
        raise OptionError(f"unknown text encoding {encoding!r}") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise OptionError(
            f"{path}, line {line}: this is not {encoding} text. Save it as UTF-8, or name its "
            "encoding, such as --encoding cp1252"
        ) from None


def _rows(text: str, delimiter: str) -> list[tuple[int, list[str]]]:
    """The rows that are not empty, each with the number of its last line."""
    # Scripts write TSV without quoting, and there a stray quotation mark must not join rows.
    for quoting in (csv.QUOTE_MINIMAL, csv.QUOTE_NONE):
        lines = io.StringIO(text, newline=None)
        reader = csv.reader(
            lines, delimiter=delimiter, quoting=quoting, skipinitialspace=True, strict=True
        )
        try:
            rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        except csv.Error:
            continue
        if not any(delimiter == "\t" and "\t" in c and "\n" in c for _, row in rows for c in row):
            return [(line, row) for line, row in rows if any(row)]
    return []


def _recording(
    listing: Path, line: int, row: list[str], width: int, columns: dict[str, int | None]
) -> Recording:
    place = f"{listing}, line {line}"
    if any(row[width:]):
        raise OptionError(f"{place} has more cells than the header: put its text in quotes")
    if any(at is not None and at >= len(row) for at in columns.values()):
        raise OptionError(f"{place} has fewer cells than the header")
    cells = {name: "" if at is None else row[at] for name, at in columns.items()}
    spellings = (cells["path"], cells["path"].replace("\\", "/"))
    for name in (unicodedata.normalize(form, s) for s in spellings for form in ("NFC", "NFD")):
        if name and "\0" not in name and (listing.parent / name).is_file():
            return Recording(listing.parent / name, cells["speaker"], words(cells["text"]))
    raise OptionError(f"{place}: there is no file {listing.parent / cells['path']}")
