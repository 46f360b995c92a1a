"""The default method: its engines, and the schedule that chooses among them."""
