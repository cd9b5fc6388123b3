"""Sources, outputs and the store in S3."""

import shutil
import socket

from tests.support.batches import summary
from tests.support.pdfs import prose_pdf


def test_nothing_but_the_ledger_and_the_key_need_be_local(sipmark, s3, tmp_path):
    bucket = s3.new_bucket()
    sipmark.environment |= s3.environment
    sipmark.settings["store"] = f"s3://{bucket}/store"
    for seed, key in enumerate(["in/a [1]*.pdf", "in/deep/b.PDF", "in/taken.pdf"]):
        s3.client.upload_file(prose_pdf(tmp_path / "book.pdf", seed=seed), bucket, key)
    s3.client.put_object(Bucket=bucket, Key="out/r/taken.pdf", Body=b"someone else's")

    command = "mark", f"s3://{bucket}/in/", "--out", f"s3://{bucket}/out", "--to", "r"
    a, b, taken = sipmark.rows(*command, code=1)
    assert [row["status"] for row in (a, b, taken)] == ["marked", "marked", "refused"]
    assert (b["source"], b["output"]) == (
        f"s3://{bucket}/in/deep/b.PDF",
        f"s3://{bucket}/out/r/deep/b.PDF",
    )
    assert s3.read(bucket, "out/r/taken.pdf") == b"someone else's"
    assert len(s3.keys(bucket, "out/")) == len(s3.keys(bucket, "store/masters/")) == 3
    assert not (sipmark.home / "store").exists()

    issued = s3.read(bucket, "out/r/deep/b.PDF")
    s3.client.put_object(Bucket=bucket, Key="out/r/deep/b.PDF", Body=b"damaged")
    shutil.rmtree(sipmark.home / "cache")
    assert [row["found"] for row in sipmark.rows("audit", "--repair")] == ["intact", "unreadable"]
    assert s3.read(bucket, "out/r/deep/b.PDF") == issued
    assert [s3.read(bucket, key) for key in s3.keys(bucket, "store/replaced/")] == [b"damaged"]

    shutil.rmtree(sipmark.home / "cache")
    [traced] = sipmark.rows("trace", a["output"])
    assert traced["matches"][0]["number"] == a["number"]


def test_an_outage_is_retried_and_then_reported(sipmark, s3, tmp_path):
    bucket, book = s3.new_bucket(), prose_pdf(tmp_path / "book.pdf")
    with socket.socket() as closed_port:
        closed_port.bind(("127.0.0.1", 0))
        away = {"AWS_ENDPOINT_URL": f"http://127.0.0.1:{closed_port.getsockname()[1]}"}
        sipmark.environment |= s3.environment | away
        ran = sipmark.run(
            "mark", book, "--out", f"s3://{bucket}", "--json", outage_retries=1, code=1
        )
    assert ran.stderr.count("It will be tried again") == 1
    assert ran.rows[0]["status"] == "failed" and "Cannot reach s3://" in ran.rows[0]["reason"]

    sipmark.environment |= s3.environment
    sipmark.run("retry")
    assert (summary(sipmark.system)["counts"], s3.keys(bucket)) == (
        {"marked": 1},
        ["book.pdf"],
    )
