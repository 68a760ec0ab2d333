"""Regression equations that the assured and the randomised analyses share."""
