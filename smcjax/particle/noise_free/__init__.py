"""Particles for a state with noise-free or diffuse parts, which use no transition density."""
