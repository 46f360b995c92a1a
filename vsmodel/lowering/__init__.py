"""Checked model to Problem: gradients, Lipschitz bounds, direct and composite terms, the start."""
