"""The ways to get `W`, the direction of the move."""
