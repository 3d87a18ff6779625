"""Listeners, admission and the hit path."""
