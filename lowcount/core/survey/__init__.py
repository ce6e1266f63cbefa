"""Surveys: finding an archive's observations, deciding which need work, and the catalogue."""
