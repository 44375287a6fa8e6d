"""Optimisers, the fit loop and uncertainty, written once for every engine."""
