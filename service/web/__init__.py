"""What people read: the report of a model, and the page."""
