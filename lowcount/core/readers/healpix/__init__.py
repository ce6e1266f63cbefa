"""HEALPix maps: tables, bare arrays and labelled ones, all brought into NESTED order."""
