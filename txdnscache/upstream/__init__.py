"""Asking other servers: transports and groups of forwarders."""
