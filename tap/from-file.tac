"""The server from a TOML file, which a reload reads again: twistd -ny tap/from-file.tac

Other services may share the application, and so the process.
"""

from pathlib import Path

from twisted.application.service import Application

from txdnscache.service import build_service

application = Application("txdnscache")
build_service(Path(__file__).parent / "../etc/split.toml").setServiceParent(application)
