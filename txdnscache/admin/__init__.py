"""The control socket, the command line, metrics and the status page."""
