"""Resolving from the roots."""
