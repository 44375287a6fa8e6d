"""Engines that describe each state by a mean and a covariance."""
