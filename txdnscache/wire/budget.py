"""The work that one client's query may cause, over all the stages."""

from dataclasses import dataclass


@dataclass(slots=True)
class Budget:
    """What is left to spend."""

    queries: int = 128  # messages to name servers, and lookups of their addresses
    missing_servers: int = 5  # name servers found to have no address (the NXNS attack)
    signatures: int = 96  # signature checks
    bad_signatures: int = 16  # of those, the ones that fail (the KeyTrap attack)
    hashes: int = 8000  # rounds of SHA-1 for NSEC3, and digests of keys
