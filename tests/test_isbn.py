import pytest

from sipmark import isbn


@pytest.mark.parametrize(
    ("given", "digits", "is_sound"),
    [
        ("978-0-306-40615-7", "9780306406157", True),
        ("ISBN-10: 0 306 40615 2", "9780306406157", True),
        ("0\u20118044\u20112957\u2011x", "9780804429573", True),
        ("urn:isbn:9791090636071", "9791090636071", True),
        ("9780306406158", "9780306406158", False),
        ("0306406153", "0306406153", False),
        ("10.1000/182", None, True),
    ],
)
def test_spellings_and_check_digits(given, digits, is_sound):
    assert (isbn.normalized(given), isbn.remark_on(given) is None) == (digits, is_sound)
