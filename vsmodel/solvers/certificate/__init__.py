"""What is shown about a point, and the status that it earns."""
