"""Processes for the tests to talk to, on loopback."""

import contextlib
import os
import random
import signal
import socket
import subprocess
import time
from pathlib import Path

import redis

HOST = "127.0.0.1"
PATIENCE = 60
PORTS = iter(range(random.randrange(10_000, 30_000), 32_768))


def wait_until(what, condition):
    """Returns the first true value of `condition`."""
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(0.02)
    return value


def free_port():
    """Never the same twice, and below the kernel's range, so it stays free over a restart."""
    for port in PORTS:
        with contextlib.suppress(OSError), socket.create_server((HOST, port)):
            return port
    raise AssertionError("no port is free")


def run(*command, **options):
    """Runs a program to its end, and returns all that it printed."""
    done = subprocess.run(
        [str(word) for word in command],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=PATIENCE,
        **options,
    )
    assert done.returncode == 0, done.stdout
    return done.stdout


class Process:
    """A program that runs in a directory of its own, and is ready once it has printed `ready`."""

    def __init__(self, directory, command, ready):
        self.directory, self.command, self.ready = directory, command, ready
        self.log = directory / "output.log"
        self.child = None

    def start(self):
        with self.log.open("a") as log:
            start = log.tell()
            self.child = subprocess.Popen(
                [str(word) for word in self.command],
                cwd=self.directory,
                env=os.environ | {"PYTHONPATH": str(Path(__file__).parent)},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )

        def is_ready():
            assert self.child.poll() is None, f"{self.command[0]} exited"
            return self.ready.encode() in self.log.read_bytes()[start:]

        wait_until(f"{self.command[0]} is ready", is_ready)

    def stop(self):
        self.child.terminate()
        assert self.child.wait(PATIENCE) == 0

    def kill(self):
        if self.child and self.child.returncode is None:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(self.child.pid, signal.SIGKILL)
            self.child.wait()

    def crash_and_restart(self):
        self.kill()
        self.start()


class Tuttidb(Process):
    def __init__(self, directory, *flags):
        self.port = free_port()
        self.url = f"redis://{HOST}:{self.port}"
        command = [os.environ["TUTTIDB"], "--bind", HOST, "--port", self.port, *flags]
        super().__init__(directory, command, "Ready to accept connections")

    def client(self, **options):
        return redis.Redis(HOST, self.port, **{"decode_responses": True} | options)
