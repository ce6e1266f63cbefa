"""The formats of plain arrays."""
