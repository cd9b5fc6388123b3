"""Many titles for many recipients, in one request."""

import io
import zipfile

from tests.support.pdfs import prose_pdf


def test_a_shop_orders_a_batch_once_and_follows_it(server, shop, master, tmp_path):
    atlas = server.operator.upload(prose_pdf(tmp_path / "atlas.pdf", 1, 231), identifier="atlas-b")
    namesakes = [{"recipient": "Ann", "columns": {"email": f"{n}@example.com"}} for n in "ab"]
    order = {"titles": [master, "atlas-b", atlas], "recipients": ["Bo", *namesakes]}
    order |= {"stamp": "For {recipient}"}

    def send(client=shop, key="week-1", **changes):
        return client.post("/v1/batches", json=order | changes, headers={"Idempotency-Key": key})

    first = send()
    assert (first.status_code, first.json()["total"]) == (202, 6)
    server.await_batch(first.json()["batch"])
    batch = first.headers["Location"]
    assert shop.get(batch).json()["counts"] == {"marked": 6}
    copies = [job["result"] for job in shop.items(f"{batch}/jobs")]
    assert len({copy["number"] for copy in copies}) == 6
    assert {(c["stamp"], c["output"]) for c in copies} == {("For Bo", None), ("For Ann", None)}
    names = zipfile.ZipFile(io.BytesIO(shop.get(f"{batch}/copies.zip").content)).namelist()
    assert {"Ann (a@example.com)/atlas.pdf", "Ann (b@example.com)/atlas.pdf"} < set(names)
    other = server.holder_of("order", own_masters=True)
    assert [other.get(path).status_code for path in (batch, f"{batch}/jobs")] == [403, 403]
    assert "There is no title" in send(other).json()["cause"]

    server.operator.patch(f"/v1/masters/{atlas}", json={"withdrawn": True})
    assert send().headers["Location"] == batch
    assert send(recipients=["Bo"]).status_code == 409
    many = [f"reader-{n}" for n in range(6000)]  # more than other requests may hold
    for changes, cause in (
        ({}, "withdrawn"),
        ({"titles": [master, "atlas"]}, "There is no title atlas"),
        ({"recipients": many}, "12,000 copies"),
        ({"recipients": [" "]}, "recipient is empty"),
        ({"stamp": "{email}"}, "{email}"),
    ):
        refused = send(key="week-2", **changes)
        assert (refused.status_code, cause in refused.json()["cause"]) == (422, True), refused.text
    assert len(shop.items("/v1/copies")) == 6
