"""The monitor in a terminal. It needs the `terminal` extra."""
