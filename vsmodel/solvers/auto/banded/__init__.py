"""Kinks of differences of any order along a signal, whose Newton systems are banded."""
