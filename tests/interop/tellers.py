"""Runs teller.py and teller.js, and reads what they print."""

import re
import sys
from pathlib import Path

from servers import Process, wait_until

HERE = Path(__file__).parent
REDIS_PY = [sys.executable, HERE / "teller.py"]
IOREDIS = ["node", HERE / "teller.js"]


class Teller(Process):
    def __init__(self, directory, *command):
        super().__init__(directory, command, "moved")

    def balances_seen(self):
        return [int(it) for it in re.findall(r"^moved (.*)\n", self.log.read_text(), re.MULTILINE)]

    def wait_for_transfers(self, more_than=10):
        def count():
            assert self.child.poll() is None, "the teller has failed"
            return len(self.balances_seen())

        before = count()
        wait_until("transfers go on", lambda: count() > before + more_than)
