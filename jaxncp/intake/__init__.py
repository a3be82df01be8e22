"""From the user's data and functions to a flat, checked problem."""
