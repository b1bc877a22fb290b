"""Corrections that need no model: CMN, RASTA and noise removal."""
