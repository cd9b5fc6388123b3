"""How `sipmark serve` bears a large ledger, many clients and a large upload.

    python -m benchmarks.api [--copies 1000000]

It starts servers of its own, and no worker. It reads /proc, and so needs Linux.
"""

import argparse
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

from benchmarks.scale import installation, peak_megabytes
from benchmarks.scale_ledger import fill
from tests.support.servers import Redis
from tests.support.serving import OPERATOR_TOKEN, Server

PATHS = (
    "/v1/copies",
    "/v1/copies?cursor=100",
    "/v1/copies?recipient=reader-77",
    "/v1/copies?identifier=order-77",
    "/v1/copies?q=reader-77",
    "/v1/copies?title=volume+77+of",
    "/v1/copies?title=volume",
    "/v1/copies?q=nobody&partial=true",
    "/v1/batches",
    "/v1/batches/1/jobs?status=refused",
    "/v1/masters",
    "/v1/titles?q=volume+77+of",
    "/v1/masters?q=978-0-00-000000-2",
    "/v1/cases?q=nobody",
    "/titles",
    "/copies",
    "/traces",
    "/metrics",
)
CLIENTS, ORDERS_EACH, UPLOAD_MB = 20, 20, 300
_FILLED = "masters", "copies", "jobs", "seals"


def searches(server: Server) -> None:
    for path in PATHS:
        answers = (server.operator.get(path).raise_for_status() for _ in range(7))
        median = statistics.median(answer.elapsed.total_seconds() for answer in answers)
        print(f"  GET {path:40}{median * 1000:7.0f} ms")


def upload(server: Server) -> str:
    file = server.sipmark.folder / "large.pdf"
    with file.open("wb") as content:
        content.write(b"%PDF-1.7\n")
        content.truncate(UPLOAD_MB << 20)
    before = peak_megabytes(server.started)
    with file.open("rb") as content:
        sent = {"files": {"file": content}, "headers": {"Prefer": "wait=0"}}  # no worker runs
        answer = server.operator.post("/v1/masters", **sent).raise_for_status()
    growth, seconds = peak_megabytes(server.started) - before, answer.elapsed.total_seconds()
    print(f"  an upload of {UPLOAD_MB} MB: {seconds:.1f} s, and {growth:.0f} MB more memory")
    return answer.json()["id"]


def orders(server: Server, master: str) -> None:
    def send(at: int) -> list[float]:
        client, sales = server.client(OPERATOR_TOKEN), (f"{at}-{n}" for n in range(ORDERS_EACH))
        answers = (client.order(master, sale, sale).raise_for_status() for sale in sales)
        return [answer.elapsed.total_seconds() for answer in answers]

    start = time.perf_counter()
    with ThreadPoolExecutor(CLIENTS) as pool:
        times = [seconds for sent in pool.map(send, range(CLIENTS)) for seconds in sent]
    rate = len(times) / (time.perf_counter() - start)
    print(f"  orders from {CLIENTS} clients: {rate:.0f} a second, the slowest {max(times):.2f} s")


def main(copies: int) -> None:
    for database in ("sqlite", "postgresql"):
        with closing(Redis()) as redis, installation(database, broker_url=redis.url) as sipmark:
            fill(sipmark.system, copies)
            with sipmark.system.ledger.write() as db:
                db.exec_driver_sql("UPDATE masters SET title = 'Volume ' || id || ' of many'")
                db.exec_driver_sql("UPDATE masters SET format_version = 1")  # as if prepared
                for table in _FILLED if database == "postgresql" else ():
                    db.exec_driver_sql(f"SELECT setval('{table}_id_seq', {copies})")
            print(f"\n{copies:,} copies and as many jobs, in {database}")
            with closing(Server(sipmark)) as server:
                searches(server)
                orders(server, upload(server))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--copies", type=int, default=1_000_000)
    main(parser.parse_args().copies)
