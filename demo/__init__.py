"""A before-and-after on a generated shop."""
