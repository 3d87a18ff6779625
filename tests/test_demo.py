"""`make demo` shows what it says it shows."""

import sys

from twisted.trial.unittest import SynchronousTestCase

from tests.support.lab import ROOT, Lab


class DemoTests(SynchronousTestCase):
    def test_each_step_gets_the_answer_that_its_label_promises(self):
        done = Lab(self).run(sys.executable, "-m", "benchmarks.demo", cwd=ROOT)
        self.assertEqual((done.returncode, done.stderr), (0, ""))
        for label, answer in {
            "miss": r"NOERROR 192\.0\.2\.1, TTL \d",
            "hit": r"NOERROR 192\.0\.2\.1, TTL \d",
            "negative": r"NXDOMAIN SOA, TTL \d+",
            "negative hit": r"NXDOMAIN SOA, TTL \d+",
            "outage": r"SERVFAIL \(EDE .*",
            "stale": r"NOERROR 192\.0\.2\.1, TTL 30 \(EDE 3\b.*",
            "stale again": r"NOERROR 192\.0\.2\.1, TTL 30 \(EDE 3\b.*",
        }.items():
            self.assertRegex(done.stdout, rf"(?m)^  {label} +\S+ +[\d.]+ ms  {answer}$")
