"""FITS files: their HDUs, headers and tables, walked without loading them."""
