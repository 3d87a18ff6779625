"""Names answered without the network: zones, hosts files and special names."""
