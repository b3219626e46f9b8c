"""Phantoms and the physics that turns them into counts."""
