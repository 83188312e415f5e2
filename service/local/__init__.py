"""The analyses with no server: the Python library, and what the command line shares with it."""
