"""Sets with a projection, and their support functions."""
