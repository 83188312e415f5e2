"""Methods that relate several responses at once."""
