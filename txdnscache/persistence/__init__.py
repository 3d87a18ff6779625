"""The cache beyond its process: in a file, and in Redis. docs/persistence.md has the formats."""
