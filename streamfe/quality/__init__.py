"""What is wrong with some audio: measures, problems with their times, and what to do about them."""

from streamfe.quality.advice import Advice, advice_on
from streamfe.quality.meter import Meter, check
from streamfe.quality.report import CODES, Problem, Report

__all__ = ["CODES", "Advice", "Meter", "Problem", "Report", "advice_on", "check"]
