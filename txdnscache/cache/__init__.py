"""The store, its freshness policy, prefetch, and the copies on disk and in Redis."""
