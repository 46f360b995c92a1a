"""Model text to a tree in which every node has its source span."""
