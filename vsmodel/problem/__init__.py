"""What lowering makes, and solvers and explanations read."""
