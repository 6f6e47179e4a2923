"""Dudarev's DFT+U."""
