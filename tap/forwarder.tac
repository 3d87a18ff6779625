"""A caching forwarder, with its settings in Python: twistd -ny tap/forwarder.tac"""

from twisted.application.service import Application

from txdnscache.service import build_service

settings = {
    "server": {"listen": ["127.0.0.1:5300"]},
    "cache": {"size": "64MB"},
    "upstream": [{"servers": ["9.9.9.9", "149.112.112.112"]}],
}

application = Application("txdnscache")
build_service(settings).setServiceParent(application)
