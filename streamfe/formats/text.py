"""Text files as editors and spreadsheets save them: with a byte-order mark, or in UTF-16."""

import codecs

_MARKS = (  # UTF-32's mark begins with UTF-16's, so it comes first
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)


def encoding_of(content: bytes) -> str:
    """The encoding that the first bytes show, which is UTF-8 unless they show another."""
    for marks, encoding in _MARKS:
        if content.startswith(marks):
            return encoding
    if content[:2].count(0) == 1:  # an ASCII character in UTF-16 that has no mark
        return "utf-16-le" if content[0] else "utf-16-be"
    return "utf-8"


def decode_text(content: bytes, encoding: str | None = None, errors: str = "strict") -> str:
    """The text, in `encoding` or else in the one that it shows. It raises as `bytes.decode` does.

    Byte-order marks are removed wherever they are, since files joined with `cat` have them in the
    middle. So is the Ctrl-Z with which DOS ends a file.
    """
    text = content.decode(encoding or encoding_of(content), errors)
    return text.replace("\ufeff", "").rstrip("\x1a")
