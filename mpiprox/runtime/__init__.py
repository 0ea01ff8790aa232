"""What a method is given: its contract, its users, and the keeping of its state."""
