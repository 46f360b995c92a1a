"""Convex problems in conic form, for the interior-point solver Clarabel."""
