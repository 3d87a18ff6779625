"""Rules: which route a query takes, and what is done to its answer."""
