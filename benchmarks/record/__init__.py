"""A wide, seeded draw of ordinary problems, and the record of how many of each kind are solved."""
