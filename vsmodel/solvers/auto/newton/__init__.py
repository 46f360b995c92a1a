"""Second-order engines, and their linear systems."""
