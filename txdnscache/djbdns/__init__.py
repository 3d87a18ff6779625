"""`--djbdns`: the ordinary server, set up by dnscache's environment and with its manners."""
