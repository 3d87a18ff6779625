"""A caching DNS server on Twisted. Start reading at `txdnscache.interfaces`."""

__version__ = "0.1.0"
