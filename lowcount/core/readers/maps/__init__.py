"""Exposure, background and masks, brought to the pixels and channels of the counts."""
