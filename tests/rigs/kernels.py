"""A kernel cache that is cold for one kernel, so that a test need not compile them all."""

import shutil

from streamfe.engine.cache import _folders


def cache_without(kernel, folder):
    """Copies the cache's other kernels to `folder`, and gives the variable that names it."""
    for path in (path for source in _folders() for path in source.glob("*.kernel")):
        if not path.name.startswith(f"{kernel}-"):
            shutil.copy(path, folder)
    return {"NUMBA_CACHE_DIR": str(folder)}
