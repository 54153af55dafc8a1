"""Clients, replicas, groups and clusters over TLS, with certificates from OpenSSL."""

import contextlib
import functools
import os
import shutil
import socket
import ssl

import pytest
import redis
from members import Member, leader_of, new_address, shows, start_group, write
from servers import HOST, Process, Tuttidb, free_port, run, wait_until
from shards import STEADY, Node, tuttidb_cluster


@pytest.fixture(scope="module")
def pem(tmp_path_factory):
    """`stranger` is signed by `unknown`, and the others by `authority`."""
    directory = tmp_path_factory.mktemp("certificates")

    def issue(name, issuer=None, host=f"IP:{HOST}"):
        words = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -days 2"
        words += f" -subj /CN={name} -keyout {name}.key -out {name}.crt"
        if issuer:
            words += f" -CA {issuer}.crt -CAkey {issuer}.key -addext subjectAltName={host}"
            words += " -addext basicConstraints=CA:FALSE"
        run(*words.split(), cwd=directory)

    issue("authority")
    issue("server", "authority")
    issue("renewed", "authority")
    issue("client", "authority")
    issue("localhost", "authority", "DNS:localhost")
    issue("elsewhere", "authority", "DNS:elsewhere.example")
    issue("unknown")
    issue("stranger", "unknown")
    return directory


def tls_flags(pem, port, authority="authority", name="server"):
    return [
        *("--tls-port", port, "--tls-ca-cert-file", pem / f"{authority}.crt"),
        *("--tls-cert-file", pem / f"{name}.crt", "--tls-key-file", pem / f"{name}.key"),
    ]


def connect(pem, port, name="client"):
    identity = name and {"ssl_certfile": pem / f"{name}.crt", "ssl_keyfile": pem / f"{name}.key"}
    authority = pem / "authority.crt"
    return redis.Redis(HOST, port, ssl=True, ssl_ca_certs=authority, retry=None, **identity or {})


def client_context(pem):
    context = ssl.create_default_context(cafile=pem / "authority.crt")
    context.load_cert_chain(pem / "client.crt", pem / "client.key")
    return context


def tool_flags(pem):
    identity = ["--cert", pem / "client.crt", "--key", pem / "client.key"]
    return ["--tls", "--cacert", pem / "authority.crt", *identity]


@pytest.fixture
def port(launch, pem):
    port = free_port()
    launch(Tuttidb, *tls_flags(pem, port))
    return port


def test_redis_cli_runs_a_transaction(pem, port):
    identity = ["--cacert", "authority.crt", "--cert", "client.crt", "--key", "client.key"]
    command = ["redis-cli", "-h", HOST, "-p", port, "--tls", *identity]
    output = run(*command, cwd=pem, input="MULTI\nINCRBY n 7\nEXEC\n")
    assert output.split() == ["OK", "QUEUED", "7"]


def test_redis_py_exchanges_a_value_of_many_records(pem, port):
    value = os.urandom(3_000_000)
    assert connect(pem, port).pipeline().set("key", value).get("key").execute() == [True, value]


@pytest.mark.parametrize("name", [None, "stranger"])
def test_a_client_without_a_valid_certificate_is_refused(pem, port, name):
    with pytest.raises(redis.ConnectionError):
        connect(pem, port, name).set("key", 1)
    assert connect(pem, port).dbsize() == 0


def test_a_client_without_tls_is_refused(pem, port):
    with pytest.raises((redis.ConnectionError, redis.InvalidResponse)):
        redis.Redis(HOST, port, retry=None).set("key", 1)
    assert connect(pem, port).dbsize() == 0


@pytest.mark.parametrize("request_", ["QUIT", "CLIENT KILL TYPE normal SKIPME no", "SHUTDOWN"])
def test_a_connection_ends_with_close_notify(pem, port, request_):
    context = client_context(pem)
    context.options &= ~ssl.OP_IGNORE_UNEXPECTED_EOF
    plain = socket.create_connection((HOST, port))
    with context.wrap_socket(plain, server_hostname=HOST, suppress_ragged_eofs=False) as stream:
        stream.sendall(f"PING\r\n{request_}\r\n".encode())
        assert stream.makefile("rb").read().startswith(b"+PONG")


def shown_name(pem, port):
    identity = ["-CAfile", "authority.crt", "-cert", "client.crt", "-key", "client.key"]
    output = run("openssl", "s_client", "-connect", f"{HOST}:{port}", *identity, cwd=pem, input="")
    return next(line for line in output.splitlines() if line.startswith("subject=")).split()[-1]


def test_a_certificate_is_renewed_in_place_without_a_restart(launch, pem, tmp_path):
    own, port = shutil.copytree(pem, tmp_path / "pem", copy_function=shutil.copy), free_port()
    launch(Tuttidb, *tls_flags(own, port))
    client, certificate = connect(pem, port), str(own / "server.crt")
    connection = client.client_id()

    shutil.copy(own / "renewed.crt", certificate)
    with pytest.raises(redis.ResponseError, match="tls-cert-file"):
        client.config_set("tls-cert-file", certificate, "timeout", 99)
    assert (shown_name(pem, port), client.config_get("timeout")) == ("server", {"timeout": "0"})

    shutil.copy(own / "renewed.key", own / "server.key")
    client.config_set("tls-cert-file", certificate)
    assert (shown_name(pem, port), client.client_id()) == ("renewed", connection)


def test_a_new_path_needs_protected_configs(launch, pem, port):
    paths = ["tls-cert-file", str(pem / "renewed.crt"), "tls-key-file", str(pem / "renewed.key")]
    with pytest.raises(redis.ResponseError, match="protected config"):
        connect(pem, port).config_set(*paths)
    other = free_port()
    launch(Tuttidb, *tls_flags(pem, other), "--enable-protected-configs", "yes")
    connect(pem, other).config_set(*paths)
    assert [shown_name(pem, port), shown_name(pem, other)] == ["server", "renewed"]


def test_client_certificates_can_be_made_optional_while_it_runs(pem, port):
    connect(pem, port).config_set("tls-auth-clients", "optional")
    assert connect(pem, port, None).ping()


@pytest.mark.parametrize("pair", ["tuttidb-tuttidb", "redis-tuttidb", "tuttidb-redis"])
def test_replication_works_over_tls(launch, pem, pair):
    def start(kind, *more):
        port = free_port()
        flags = [*tls_flags(pem, port), "--tls-replication", "yes", *more]
        if kind == "redis":
            command = [os.environ["REDIS_7"], "--bind", HOST, "--port", 0, *flags]
            launch(Process, [*command, "--repl-diskless-sync-delay", 0], "Ready to accept")
        else:
            launch(Tuttidb, *flags)
        return port, connect(pem, port)

    first, second = pair.split("-")
    port, primary = start(first)
    primary.set("snapshot", 1)
    _, replica = start(second, "--replicaof", HOST, port)
    wait_until("the link is up", lambda: replica.info()["master_link_status"] == "up")
    primary.set("stream", 2)
    assert primary.wait(1, 0) == 1
    assert replica.mget("snapshot", "stream") == [b"1", b"2"]


def test_a_replica_refuses_a_primary_that_it_cannot_verify(launch, pem, port):
    flags = [*tls_flags(pem, free_port(), "unknown"), "--tls-replication", "yes"]
    replica = launch(Tuttidb, *flags, "--replicaof", HOST, port)
    wait_until("it says why", lambda: "invalid peer certificate" in replica.log.read_text())
    assert replica.client().info()["master_link_status"] == "down"


@pytest.mark.parametrize(
    ("host", "name", "is_accepted"),
    [
        ("localhost", "localhost", True),
        ("localhost", "elsewhere", False),
        (HOST, "elsewhere", True),
    ],
)
def test_a_replica_checks_the_name_that_it_was_given(launch, pem, host, name, is_accepted):
    port = free_port()
    launch(Tuttidb, *tls_flags(pem, port, name=name))
    flags = [*tls_flags(pem, free_port()), "--tls-replication", "yes"]
    replica = launch(Tuttidb, *flags, "--replicaof", host, port)
    if is_accepted:
        wait_until("the link is up", lambda: replica.client().info()["master_link_status"] == "up")
    else:
        wait_until("it says why", lambda: "not valid for name" in replica.log.read_text())
        assert replica.client().info()["master_link_status"] == "down"


def test_members_and_the_cluster_tool_check_the_name_that_they_were_given(launch, pem):
    [leader] = start_group(launch, 1, lambda: member_flags(pem))
    write([leader], "SET", "key", 1)
    address, port = f"localhost:{free_port()}", free_port()
    launch(Member, address, *member_flags(pem, "elsewhere", port))
    with pytest.raises(redis.ResponseError, match="not valid for name"):
        leader.client().execute_command("GROUP", "ADD", address)
    tls = ["--tls", "--cacert", pem / "authority.crt"]
    with pytest.raises(AssertionError, match="not valid for name"):
        tuttidb_cluster("status", f"localhost:{port}", *tls)


def launch_tls_only(launch, pem, *flags):
    port = free_port()
    launch(Tuttidb, *tls_flags(pem, port), "--port", 0, *flags)
    return port


def test_members_without_a_plain_port_speak_only_tls_to_each_other(launch, pem):
    addresses, sentinel_ports = [new_address() for _ in range(2)], [free_port() for _ in range(2)]
    members = []
    for address, sentinel_port in zip(addresses, sentinel_ports, strict=True):
        flags = ["--group-address", address, "--group-members", *addresses]
        port = launch_tls_only(launch, pem, *flags, "--sentinel-port", sentinel_port)
        members.append(connect(pem, port))

    def has_set(member):
        with contextlib.suppress(redis.RedisError):
            return member.set("key", 1)

    wait_until("the group takes a write", lambda: any(map(has_set, members)))
    context = client_context(pem)
    for port in [*(int(address.split(":")[1]) for address in addresses), *sentinel_ports]:
        with context.wrap_socket(
            socket.create_connection((HOST, port)), server_hostname=HOST
        ) as it:
            assert it.version() == "TLSv1.3"


def test_shards_without_a_plain_port_move_slots_over_tls(launch, pem):
    addresses = [new_address() for _ in range(2)]
    ports = [
        launch_tls_only(launch, pem, "--cluster-enabled", "yes", "--group-address", address)
        for address in addresses
    ]
    first, second = (f"{HOST}:{port}" for port in ports)
    tls = tool_flags(pem)
    tuttidb_cluster("create", first, *tls)
    for number in range(20):
        connect(pem, ports[0]).set(f"key:{number}", 1)
    tuttidb_cluster("add", first, second, *tls)
    tuttidb_cluster("rebalance", first, *tls)
    sizes = [connect(pem, port).dbsize() for port in ports]
    assert sum(sizes) == 20
    assert all(sizes)
    context = client_context(pem)
    for address in addresses:
        plain = socket.create_connection((HOST, int(address.split(":")[1])))
        with context.wrap_socket(plain, server_hostname=HOST) as stream:
            assert stream.version() == "TLSv1.3"


def test_a_server_without_a_plain_port_replicates_and_migrates_with_tls(launch, pem):
    source, target = (launch_tls_only(launch, pem) for _ in range(2))
    replica = connect(pem, launch_tls_only(launch, pem, "--replicaof", HOST, target))
    connect(pem, source).set("key", 1)
    connect(pem, source).migrate(HOST, target, ["key"], 0, 10_000)
    wait_until("the replica has it", lambda: replica.get("key") == b"1")


def test_a_server_without_a_plain_port_needs_no_authority_while_it_dials_nobody(launch, pem):
    port = launch_tls_only(launch, pem, "--tls-ca-cert-file", "", "--tls-auth-clients", "no")
    assert connect(pem, port, None).ping()


@pytest.mark.parametrize("setting", ["yes", "no"])
def test_session_caching_and_the_order_of_ciphers_follow_their_settings(launch, pem, setting):
    flags = ["--tls-session-caching", setting, "--tls-prefer-server-ciphers", setting]
    port = launch_tls_only(launch, pem, *flags, "--tls-protocols", "TLSv1.2")
    context = client_context(pem)
    context.set_ciphers("ECDHE-ECDSA-AES128-GCM-SHA256:ECDHE-ECDSA-AES256-GCM-SHA384")
    session = None
    for _ in range(2):
        plain = socket.create_connection((HOST, port))
        with context.wrap_socket(plain, server_hostname=HOST, session=session) as stream:
            session, is_resumed, (cipher, *_) = (
                stream.session,
                stream.session_reused,
                stream.cipher(),
            )
    assert (is_resumed, "AES256" in cipher) == (setting == "yes", setting == "yes")


def client_options(pem):
    identity = {"ssl_certfile": pem / "client.crt", "ssl_keyfile": pem / "client.key"}
    return {"ssl": True, "ssl_ca_certs": pem / "authority.crt", **identity}


def member_flags(pem, name="server", port=None):
    secrets = ["--tls-replication", "yes", "--group-secret", "open sesame"]
    return [*tls_flags(pem, port or free_port(), name=name), *secrets]


def test_a_group_and_its_sentinel_clients_fail_over_with_tls(launch, pem):
    members = start_group(launch, 3, lambda: member_flags(pem))
    tls = client_options(pem)
    sentinels = redis.Sentinel([(HOST, it.sentinel_port) for it in members], sentinel_kwargs=tls)
    db = sentinels.master_for("main", **tls)

    def has_set(key):
        with contextlib.suppress(redis.ConnectionError):
            return db.set(key, 1)

    wait_until("it has written", lambda: has_set("before"))
    leader_of(members).kill()
    wait_until("it has written again", lambda: has_set("after"))
    for member in (it for it in members if it.info()):
        for key in ["before", "after"]:
            wait_until("it has the write", functools.partial(shows, member.client(), key, "1"))
        with pytest.raises((redis.ConnectionError, redis.InvalidResponse)):
            redis.Redis(HOST, member.sentinel_port, retry=None).ping()
        with pytest.raises(redis.ConnectionError):
            connect(pem, member.sentinel_port, "stranger").ping()


def test_a_member_with_an_untrusted_certificate_cannot_be_added(launch, pem):
    [leader] = start_group(launch, 1, lambda: member_flags(pem))
    write([leader], "SET", "key", 1)
    stranger = launch(Member, new_address(), *member_flags(pem, "stranger"))
    with pytest.raises(redis.ResponseError, match="invalid peer certificate"):
        leader.client().execute_command("GROUP", "ADD", stranger.address)
    assert (leader.info()["group_members"], stranger.info()["group_role"]) == (1, "waiting")


def test_a_member_with_an_untrusted_certificate_cannot_add_another(launch, pem):
    [stranger] = start_group(launch, 1, lambda: member_flags(pem, "stranger"))
    waiting = launch(Member, new_address(), *member_flags(pem))
    with pytest.raises(redis.ResponseError):
        stranger.client().execute_command("GROUP", "ADD", waiting.address)
    wait_until("it says why", lambda: "invalid peer certificate" in waiting.log.read_text())
    assert waiting.info()["group_role"] == "waiting"


def test_a_cluster_is_created_and_grows_with_tls_and_a_password(launch, pem):
    ports, password = [free_port() for _ in range(4)], "swordfish"
    flags = [*STEADY, "--requirepass", password]
    nodes = [launch(Node, *member_flags(pem, port=port), *flags) for port in ports]
    *old, new = (f"{HOST}:{port}" for port in ports)
    tls = tool_flags(pem)
    with pytest.raises(AssertionError, match="NOAUTH"):
        tuttidb_cluster("create", *old, *tls)

    tuttidb_cluster("create", *old, "--replicas", 2, *tls, "-a", password)
    db = redis.RedisCluster(HOST, ports[0], password=password, **client_options(pem))
    keys = [f"key:{number}" for number in range(20)]
    db.mset_nonatomic(dict.fromkeys(keys, 1))
    tuttidb_cluster("add", old[0], new, *tls, "-a", password)
    tuttidb_cluster("rebalance", old[0], *tls, "-a", password)
    status = tuttidb_cluster("status", new, *tls, "-a", password)
    assert status.count("8192 slots") == 2
    assert all(address in status for address in [*old, new])

    # The client's map is out of date, so MOVED must name a TLS port too.
    assert [db.get(key) for key in keys] == [b"1"] * len(keys)
    assert nodes[-1].client(password=password).dbsize() > 0
    assert {node.port for node in db.get_nodes()} == set(ports)
    plain = redis.RedisCluster(HOST, nodes[0].port, password=password)
    assert {node.port for node in plain.get_nodes()} == {node.port for node in nodes}
