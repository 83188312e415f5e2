"""What all analyses share: the declaration, common fields, and the context they run in."""
