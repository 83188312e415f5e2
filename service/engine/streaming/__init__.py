"""Fits to data that is read a part at a time, in memory that does not grow with the rows."""
