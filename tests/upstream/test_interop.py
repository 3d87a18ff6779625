"""Encrypted upstreams that others wrote."""

from tests.support.certificates import Authority
from tests.support.lab import Lab, free_port, program
from tests.upstream.base import ForwarderCase

MANY = 500


class InteropTests(ForwarderCase):
    def setUp(self):
        super().setUp()
        self.lab = Lab(self)
        self.authority = Authority(self.lab.path)
        self.issued = self.authority.issue()
        self.tls, self.https = free_port(), free_port()

    def unbound(self, more=""):
        return self.lab.unbound(f"""
            local-zone: "." refuse
            local-zone: "example." redirect
            local-data: "example. 300 A 192.0.2.1"
            {more}
        """)

    async def check(self):
        for server in f"tls://127.0.0.1:{self.tls}", f"https://127.0.0.1:{self.https}":
            for name in "", "#localhost":
                self.forward(server + name, ca_file=self.authority.ca_file, timeout=30)
                self.assertAnswered(await self.ask())
                self.source.reset()  # so the rest go over a resumed session
                self.assertAnswered(*await self.ask_many(MANY if name else 1))
                await self.source.close()
            self.forward(f"{server}#other.example", ca_file=self.authority.ca_file)
            self.assertFailed(await self.ask(), "not valid for the name other.example")

    async def test_unbound(self):
        self.unbound(f"""
            interface: 127.0.0.1@{self.tls}
            interface: 127.0.0.1@{self.https}
            tls-port: {self.tls}
            https-port: {self.https}
            tls-service-pem: "{self.issued.certificate}"
            tls-service-key: "{self.issued.private_key}"
        """)
        await self.check()

    async def test_dnsdist(self):
        port, files = free_port(), '"{}", "{}"'.format(*self.issued)
        settings = f"""
            setSecurityPollSuffix("")
            setLocal("127.0.0.1:{port}")
            addTLSLocal("127.0.0.1:{self.tls}", {files})
            addDOHLocal("127.0.0.1:{self.https}", {files}, "/dns-query")
            addAction(AllRule(), SpoofAction("192.0.2.1"))
        """
        command = [program("dnsdist"), "--supervised", "--disable-syslog", "-C"]
        dnsdist = self.lab.start([*command, self.lab.write("dnsdist.conf", settings)], port=port)
        dnsdist.wait_for("DoH")
        await self.check()
