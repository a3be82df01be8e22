"""What is solved, and whether a success can be believed."""
