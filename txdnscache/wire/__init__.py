"""DNS messages as bytes, and the values that stages pass on. Nothing here does I/O."""
