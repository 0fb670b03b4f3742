"""Small tools that all layers use, and that know nothing of the method."""
