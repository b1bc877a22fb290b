"""The advice that both monitors show, on made-up levels."""

import numpy as np

from streamfe.frames import SPEECH, Frames
from streamfe_server.core.advice import Adviser


def title_after(*levels_db):
    adviser = Adviser(100)
    for level_db in levels_db:
        marks = np.tile(np.float32([SPEECH, -1, 30, level_db, level_db - 30]), (600, 1))
        adviser.take(Frames(np.zeros((600, 1), np.float32), 0, marks))
    return adviser.advice.title


def test_a_warning_does_not_flicker_at_its_limit():
    assert title_after(-41) == title_after(-43, -38) == "The audio looks good."
    assert title_after(-43) == title_after(-43, -41) == "Speech is too quiet."
