"""Feature files."""

from streamfe.formats.writers import open_writer

__all__ = ["open_writer"]
