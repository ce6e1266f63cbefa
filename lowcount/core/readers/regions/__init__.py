"""Region files of DS9 and CIAO, as masks."""
