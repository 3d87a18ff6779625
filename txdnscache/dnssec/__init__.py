"""DNSSEC validation."""
