"""Bounded runs under load and faults. Each yields figures, and whether they are in bounds."""
