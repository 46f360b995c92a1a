"""The parts that methods share: line search, momentum, multipliers and continuation."""
