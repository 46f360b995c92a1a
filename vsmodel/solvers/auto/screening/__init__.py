"""Losses of tall data that are straight but for their kinks: only the rows near those are solved for."""
