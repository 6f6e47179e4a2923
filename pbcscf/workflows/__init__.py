"""Whole calculations, each of several SCFs or responses. The library, the calculator and the command share them."""
