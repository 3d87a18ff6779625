"""The server, with a stage of its own that tells each client its address.

    twistd -ny tap/own-stage.tac
    dig @127.0.0.1 -p 5300 whoami.example TXT

TXDNSCACHE_CONFIG may name a configuration file.
"""

import os

from twisted.application.service import Application
from twisted.names.dns import TXT
from zope.interface import implementer

from txdnscache.service import build_service
from txdnscache.stage import Answer, IStage, Query, Record, Result, Sections, name_from_text

WHOAMI = name_from_text("whoami.example")


@implementer(IStage)
class WhoAmI:
    def __init__(self, next: IStage) -> None:
        self._next = next

    def resolve(self, query: Query) -> Result:
        if (query.name, query.type) != (WHOAMI, TXT) or query.client is None:
            return self._next.resolve(query)
        if query.trace:
            query.trace("whoami", "telling {client} its address", client=query.client)
        text = query.client.encode()
        record = Record(query.name, TXT, ttl=0, data=bytes([len(text)]) + text)
        return Answer.build(query, Sections(answer=[record]), source="whoami")


application = Application("txdnscache")
settings = os.environ.get("TXDNSCACHE_CONFIG", {})
build_service(settings, front=WhoAmI).setServiceParent(application)
