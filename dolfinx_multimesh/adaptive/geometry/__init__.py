"""The user's mesh: its cells, its boundary and corners, and the points that lie in it."""
