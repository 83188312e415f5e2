"""HTTP and nothing else. Each module here that defines a `router` is mounted by `app.py`."""
