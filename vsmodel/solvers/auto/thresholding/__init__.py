"""The engine for composite terms that are not weakly convex."""
