"""S3 as other services and other tools have it."""

import hashlib

import pytest

from sipmark.storage import places
from sipmark.storage.places import current_version
from tests.support.batches import mark
from tests.support.doctor import checks
from tests.support.pdfs import prose_pdf


@pytest.fixture
def bucket(s3, monkeypatch):
    for name, value in s3.environment.items():
        monkeypatch.setenv(name, value)
    yield s3.new_bucket()
    s3.intercept = None


def answer_conditions_with(status, code):
    def intercept(request):
        if "HTTP_IF_NONE_MATCH" in request:
            return status, f"<Error><Code>{code}</Code><Message>No</Message></Error>"
        return None

    return intercept


def test_a_simulated_service_without_conditional_writes(sipmark, s3, bucket, book):
    s3.intercept = answer_conditions_with("501 Not Implemented", "NotImplemented")
    sipmark.settings["store"] = f"s3://{bucket}/store"
    [copy] = mark(sipmark.system, [book], f"s3://{bucket}/out")
    stored = s3.client.get_object(Bucket=bucket, Key="out/book.pdf")
    assert hashlib.sha256(stored["Body"].read()).hexdigest() == copy["sha256"]
    assert stored["ContentType"] == "application/pdf"
    [(_, size, stencil)] = places.dated_files(sipmark.system.store.place("stencils"))
    assert size == current_version(stencil).size
    assert not places.put(book, copy["output"])
    assert "without conditional writes" in checks(sipmark)["store"]["detail"]


def test_a_simulated_race_for_a_key_is_lost_and_is_no_outage(s3, bucket, book):
    s3.intercept = answer_conditions_with("412 Precondition Failed", "PreconditionFailed")
    assert not places.put(book, f"s3://{bucket}/taken.pdf")


def test_repeated_slashes_and_objects_that_stand_for_folders(sipmark, s3, bucket, tmp_path):
    keys = ["in//a.pdf", "in///deep//b.pdf", "in/old.pdf/c.pdf"]
    for seed, key in enumerate(keys):
        s3.client.upload_file(prose_pdf(tmp_path / "book.pdf", pages=1, seed=seed), bucket, key)
    for marker in ("in", "in/", "in//", "in/old.pdf"):
        s3.client.put_object(Bucket=bucket, Key=marker, Body=b"")
    copies = mark(sipmark.system, [f"s3://{bucket}/in"], tmp_path / "out")
    assert {(copy["source"], copy["output"], copy["status"]) for copy in copies} == {
        (f"s3://{bucket}/{key}", str(tmp_path / "out" / name), "marked")
        for key, name in zip(keys, ["a.pdf", "deep/b.pdf", "old.pdf/c.pdf"], strict=True)
    }


@pytest.mark.parametrize("remote", [True, False], ids=["bucket", "disk"])
def test_a_range_is_read_alone_and_from_one_version(s3, bucket, book, tmp_path, remote):
    place = f"s3://{bucket}/copy.pdf" if remote else str(tmp_path / "copy.pdf")
    places.put(book, place)
    version, content, asked = current_version(place), book.read_bytes(), []
    assert (version.size, version.sha256()) == (len(content), places.sha256(book))

    s3.intercept = lambda request: asked.append(
        (request["REQUEST_METHOD"], request.get("HTTP_RANGE"))
    )
    again = current_version(place)
    assert (again, again.sha256()) == (version, version.sha256())
    assert b"".join(again.read(100, 300)) == content[100:300]
    assert asked == ([("HEAD", None), ("GET", "bytes=100-299")] if remote else [])

    (other := tmp_path / "other").write_bytes(content[::-1])
    places.put(other, place, replace=True)
    with pytest.raises(OSError, match="has changed"):
        list(version.read(0, 10))
