"""Penalties and sets with a prox, the lifts, and the calculus that combines them."""
