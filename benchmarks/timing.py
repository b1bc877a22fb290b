"""CPU time on a machine that may be busy."""

import math
import time


def least_seconds(jobs, turns=15):
    """Each job's least CPU time. They take turns, so a busy machine slows them all alike."""
    best = dict.fromkeys(jobs, math.inf)
    for _ in range(turns):
        for name, job in jobs.items():
            start = time.process_time()
            job()
            best[name] = min(best[name], time.process_time() - start)
    return best
