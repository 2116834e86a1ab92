"""A simulated lab: cells on a rig, and instruments that watch them."""
