"""The cache at work, on loopback alone: make demo"""

import time

import dns.rcode

from tests.support.lab import Lab, Process, forwarding_to, zone

TTL = 2
ZONE = zone("example.org.", f"www {TTL} A 192.0.2.1")
AUTHORITY = """
local.zone_files = { "example.org" = "example.zone" }
rule = [{ block = true }]  # it serves its zone and nothing else
"""


def show(cache: Process, label: str, name: str) -> None:
    began = time.perf_counter()
    reply = cache.ask(name, timeout=10)
    elapsed = time.perf_counter() - began
    facts = [dns.rcode.to_text(reply.rcode())]
    facts += [f"{rrset[0]}, TTL {rrset.ttl}" for rrset in reply.answer]
    facts += [f"SOA, TTL {rrset.ttl}" for rrset in reply.authority]
    facts += [f"({error.to_text()})" for error in reply.extended_errors()]
    print(f"  {label:<13}{name:<18}{elapsed * 1000:7.1f} ms  {' '.join(facts)}", flush=True)


def main() -> None:
    with Lab() as lab:
        lab.write("example.zone", ZONE)
        authority = lab.serve(AUTHORITY)
        cache = lab.serve(forwarding_to(authority) + "timeout = 1\n")
        print(f"A server for example.org is on {authority.address}, the cache on {cache.address}.")
        show(cache, "miss", "www.example.org")
        show(cache, "hit", "www.example.org")
        show(cache, "negative", "nope.example.org")
        show(cache, "negative hit", "nope.example.org")

        authority.stop()
        print(f"The server is down. In {TTL} seconds, www.example.org will have expired.")
        time.sleep(TTL)
        show(cache, "outage", "new.example.org")
        show(cache, "stale", "www.example.org")
        show(cache, "stale again", "www.example.org")


if __name__ == "__main__":
    main()
