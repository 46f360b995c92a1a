"""Many solves of one model: paths, cross-validation and random starts, here or on an executor."""
