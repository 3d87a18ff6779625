"""Socket, framing and TLS code that listeners and upstreams share."""
