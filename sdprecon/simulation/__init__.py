"""Makes phantoms, and simulates the physics that turns them into counts."""
