"""The server, with a socket that tells what cannot be seen from outside."""

import json
import os
import time

from twisted.application.internet import TimerService, UNIXServer
from twisted.application.service import Application
from twisted.internet import reactor
from twisted.internet.protocol import Factory, Protocol

from txdnscache.service import build_service

BEAT = 0.005


class Heart:
    """The longest gap between beats is the longest pause, or up to one `BEAT` more."""

    last = None
    longest = 0.0

    def beat(self):
        now = time.monotonic()
        self.longest, self.last = max(self.longest, now - (self.last or now)), now


class Report(Protocol):
    def connectionMade(self):
        heart.beat()
        figures = {
            "pause": heart.longest,  # since the last report
            "timers": len(server.runtime.clock.getDelayedCalls()) + len(reactor.getDelayedCalls()),
            "entries": server.engine.cache.store.count,
        }
        heart.longest = 0.0
        self.transport.write(json.dumps(figures).encode())
        self.transport.loseConnection()


config = os.environ["WATCHED_CONFIG"]
server, heart = build_service(config), Heart()
application = Application("watched")
server.setServiceParent(application)
TimerService(BEAT, heart.beat).setServiceParent(application)
UNIXServer(f"{config}.sock", Factory.forProtocol(Report)).setServiceParent(application)
