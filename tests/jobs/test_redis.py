"""Redis as hosted services have it: options in the URL, TLS, ACLs and cluster mode."""

from contextlib import closing

import pytest
from kombu.exceptions import OperationalError

from sipmark.errors import UnavailableError, UsageError
from sipmark.jobs.broker import Broker
from sipmark.jobs.kinds import Priority
from tests.support.doctor import checks, faults
from tests.support.programs import require
from tests.support.servers import Redis, free_port, self_signed
from tests.support.waiting import eventually


@pytest.fixture(scope="module")
def hosted(tmp_path_factory):
    """With a plain port, a TLS port, and a user who may run no dangerous command."""
    require("redis-server")
    plain, tls = free_port(), free_port()
    key, certificate = self_signed(tmp_path_factory.mktemp("tls"))
    options = "--bind", "127.0.0.1", "--port", plain, "--tls-port", tls, "--tls-auth-clients", "no"
    with closing(Redis(*options, "--tls-cert-file", certificate, "--tls-key-file", key)) as server:
        rules = ["on", ">p@ss/word", "~*", "&*", "+@all", "-@dangerous"]
        server.client.execute_command("ACL", "SETUSER", "shop", *rules)
        server.parts = {
            "plain": f"127.0.0.1:{plain}",
            "tls": f"127.0.0.1:{tls}",
            "socket": server.folder / "socket",
            "trusted": f"ssl_ca_certs={certificate}",
            "login": "shop:p%40ss%2Fword@",
        }
        yield server


@pytest.mark.parametrize(
    ("url", "database"),
    [
        ("redis://{plain}/1?health_check_interval=30", 1),
        ("redis://{plain}?db=2", 2),
        ("redis://{plain}/0?db=3&socket_timeout=9&socket_keepalive=true&protocol=2", 3),
        ("redis://{login}{plain}/4?client_name=sipmark&retry_on_timeout=true", 4),
        ("rediss://{tls}/5?ssl_cert_reqs=CERT_REQUIRED&{trusted}", 5),
        ("rediss://{tls}/6?ssl_cert_reqs=required&ssl_check_hostname=false&{trusted}", 6),
        ("rediss://{tls}/7?ssl_cert_reqs=CERT_NONE", 7),
        ("redis+socket://{socket}?virtual_host=8&health_check_interval=30", 8),
        ("redis+socket://{login}{socket}?db=9&socket_keepalive=true", 9),
    ],
)
def test_both_clients_read_a_url_alike(hosted, url, database):
    broker = Broker(url.format(**hosted.parts))
    broker.send([[1]], Priority.AUDIT)
    assert broker.backlog()[Priority.AUDIT] == 1
    assert f"db{database}" in hosted.client.info("keyspace")
    hosted.client.flushall()


def test_both_clients_check_the_certificate_unless_told_not_to(hosted):
    broker = Broker("rediss://{tls}".format(**hosted.parts))
    for use in (broker.ping, lambda: broker.send([[1]], Priority.ORDER)):
        with pytest.raises((UnavailableError, OperationalError), match="CERTIFICATE_VERIFY_FAILED"):
            use()


@pytest.mark.parametrize("option", ["colour=blue", "ssl_cert_reqs=none"])
def test_an_option_that_no_client_takes_is_named(sipmark, hosted, option):
    url = "redis://{plain}?".format(**hosted.parts) + option
    with pytest.raises(UsageError, match=option.partition("=")[0]):
        Broker(url)
    assert faults(sipmark, broker_url=url) == {"broker": "failed"}


def test_a_service_over_tls_with_no_dangerous_command(sipmark, hosted, book):
    url = (
        "rediss://{login}{tls}?db=2&health_check_interval=30&ssl_cert_reqs=CERT_REQUIRED&{trusted}"
    )
    sipmark.settings["broker_url"] = url.format(**hosted.parts)
    worker = sipmark.start("worker", concurrency=1, log_level="warning")
    assert [row["status"] for row in sipmark.rows("mark", book, "--out", "out")] == ["marked"]
    assert faults(sipmark) == {"scheduler": "warning"}
    assert checks(sipmark)["broker"]["detail"].startswith(
        f"Redis {hosted.client.info()['redis_version']}"
    )
    assert worker.stderr == ""
    wrong = sipmark.settings["broker_url"].replace("word", "")
    assert "denies access" in checks(sipmark, broker_url=wrong)["broker"]["detail"]


def test_cluster_mode_is_named_as_unsupported(sipmark):
    bus = "--bind", "127.0.0.1", "--cluster-port", free_port()
    with closing(Redis("--cluster-enabled", "yes", *bus)) as cluster:
        sipmark.settings["broker_url"] = cluster.url
        assert "cluster mode" in checks(sipmark)["broker"]["detail"]
        cluster.client.execute_command("CLUSTER", "ADDSLOTS", *range(16384))
        eventually(lambda: cluster.client.cluster("info")["cluster_state"] == "ok")
        for url in (cluster.url, f"{cluster.url}?db=1"):
            assert "cluster mode" in checks(sipmark, broker_url=url)["broker"]["detail"]
        assert "cluster mode" in sipmark.run("worker", code=2).stderr
