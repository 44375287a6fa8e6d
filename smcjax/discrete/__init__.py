"""Exact inference over finitely many states: hidden Markov models and grids."""
