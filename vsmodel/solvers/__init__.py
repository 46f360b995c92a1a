"""Step rules over a Problem, and the one driver and certificate that they share."""
