"""Whether kernels are compiled, or run as plain Python for a debugger or for coverage."""

import os

INTERPRET = os.environ.get("STREAMFE_INTERPRET", "") not in ("", "0")
