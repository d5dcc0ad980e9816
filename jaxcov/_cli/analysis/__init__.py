"""From a table and the flags to a fit, and to what it says about each row."""
