"""What the models that are fitted by a likelihood of their own share."""
