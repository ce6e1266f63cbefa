"""Event lists, and their binning into cubes."""
