"""An encrypted master's copies are the same bytes each time, so a job can be done twice."""

import pikepdf
import pytest

from tests.support import looks
from tests.support.features import furnished
from tests.support.library import Library
from tests.support.traps import build

PACKED = {"object_stream_mode": pikepdf.ObjectStreamMode.generate}


@pytest.mark.parametrize(
    ("lock", "saving"),
    [
        ({"R": 3, "aes": False, "metadata": False}, {}),
        ({"R": 4}, {"linearize": True}),
        ({"R": 4, "metadata": False}, PACKED),
        ({"R": 6}, {}),
        ({"R": 6, "metadata": False}, PACKED | {"linearize": True}),
    ],
)
def test_two_workers_make_the_same_copy(lock, saving, tmp_path, programs):
    encryption = pikepdf.Encryption("owner", "user", **lock)
    master = build(tmp_path / "master.pdf", furnished, encryption=encryption, **saving)
    first, second = (
        Library(tmp_path / password).mark(master, passwords=(password,))[1]
        for password in ("user", "owner")
    )

    assert first.read_bytes() == second.read_bytes()
    assert b"3141592653" not in first.read_bytes()  # qpdf's stand-in for an id
    assert looks.is_sound(first, "user") == looks.is_sound(master, "user")
    with (
        pikepdf.open(master, password="user") as before,
        pikepdf.open(first, password="user") as after,
    ):
        assert after.docinfo.Title == "Ärger im Hafen"
        assert after.Root.AcroForm.Fields[0].V == "007"
        assert after.Root.Metadata.read_bytes() == before.Root.Metadata.read_bytes()
        assert after.attachments["notes.txt"].get_file().read_bytes() == b"attached"
