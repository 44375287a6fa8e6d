"""Maximum likelihood without densities or derivatives: iterated filtering, then a surface."""
