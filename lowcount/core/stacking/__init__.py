"""Several observations as one: a common grid, whole photons, and weights for the cameras."""
