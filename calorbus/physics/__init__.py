"""Pure functions on arrays. Current is positive on charge, and heat when the cell releases it."""
