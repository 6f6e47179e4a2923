"""The structures in the input files of other programs. Each parser raises ValueError, with the cause."""
