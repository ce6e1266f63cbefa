"""Readers: from the files that observatories publish to counts on a grid."""
