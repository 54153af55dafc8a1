import pytest
from servers import Process, Tuttidb


@pytest.fixture
def launch(tmp_path_factory):
    """Starts processes, and kills them after the test. A failed test shows their output."""
    started = []

    def launch(kind, *arguments) -> Process:
        process = kind(tmp_path_factory.mktemp("process"), *arguments)
        started.append(process)
        process.start()
        return process

    yield launch
    for process in reversed(started):
        process.kill()
        print(process.command, process.log.read_text()[-5000:], sep="\n")


@pytest.fixture
def server(launch):
    return launch(Tuttidb)
