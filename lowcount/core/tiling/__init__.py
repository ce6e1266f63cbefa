"""Cutting a cube into tiles and blocks, and running a method on one of them."""
