from twisted.application.service import ServiceMaker

dnscache = ServiceMaker("txdnscache", "txdnscache.tap", "A caching DNS server.", "dnscache")
