"""What a user holds: the result classes, their scoring of new rows, and their storage."""
