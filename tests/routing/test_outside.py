"""Rules in a real process, between real servers and dig."""

from twisted.trial.unittest import SynchronousTestCase

from tests.support.lab import Lab, forwarding_to, program, zone


class RuleTests(SynchronousTestCase):
    def test_each_kind_of_rule_cold_and_warm(self):
        lab = Lab(self)
        hinted = "svc HTTPS 1 . mandatory=ipv6hint ipv4hint=192.0.2.1 ipv6hint=2001:db8::1"
        public = lab.nsd({"example.": zone("example.", "* A 192.0.2.1", hinted)})
        zones = {name: zone(name, "* A 10.0.0.1") for name in ("example.", "corp.local.", "lan.")}
        office = lab.nsd(zones)
        lab.write("ads.txt", "0.0.0.0 ads.example\n")
        more = f"""
            recursion = {{ port = {office.port}, stubs = {{ lan = ["127.0.0.1"] }} }}
            rule = [
                {{ domain_files = ["ads.txt"], block = true }},
                {{ domains = ["corp.local"], upstream = "office", ttl = 7 }},
                {{ domains = ["a.example"], upstream = "office", reject_addresses = ["10.0.0.1"] }},
                {{ domains = ["svc.example"], ip_strategy = "ipv4_only" }},
                {{ domains = ["cdn.example"], client_subnet = "client" }},
                {{ clients = ["127.0.0.2"], upstream = "office" }},
            ]
            [[upstream]]
            name = "office"
            servers = ["{office.address}"]
        """
        server = lab.serve(forwarding_to(public, more=more))
        for arguments, expected in [
            ("x.ads.example", "EDE: 15 (Blocked): (blocked by rule 1)"),
            ("nas.corp.local", "A 10.0.0.1"),
            ("nas.lan", "A 10.0.0.1"),
            ("a.example", "A 192.0.2.1"),
            ("svc.example HTTPS", "HTTPS 1 . ipv4hint=192.0.2.1 ;;"),
            ("cdn.example +subnet=198.51.100.0/24", "CLIENT-SUBNET: 198.51.100.0/24/0"),
            ("www.example -b 127.0.0.2", "A 10.0.0.1"),
            ("www.example", "A 192.0.2.1"),
        ] * 2:
            dig = lab.run(program("dig"), "@127.0.0.1", "-p", server.port, *arguments.split())
            self.assertIn(expected, " ".join(dig.stdout.split()))
