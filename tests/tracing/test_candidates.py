"""The loop over the index's candidates, which all finders share."""

import pytest

from sipmark.tracing.locate.candidates import Candidate, check_each

# By page: not worth checking, a miss, one hit, a miss, two hits, and one more.
FOUND = [None, [], ["a"], [], ["b", "c"], ["d"]]


@pytest.mark.parametrize(
    ("limit", "hits", "pages_asked"),
    [
        ({}, "abcd", 6),
        ({"most_checked": 2}, "a", 3),
        ({"most_misses": 2}, "a", 4),
        ({"most_hits": 2}, "abc", 5),
    ],
)
def test_it_stops_at_a_limit_and_a_skipped_page_counts_towards_none(
    library, limit, hits, pages_asked
):
    asked = []

    def check(candidate):
        asked.append(candidate.page)
        return FOUND[candidate.page]

    candidates = [Candidate("master", page, []) for page in range(len(FOUND))]
    assert check_each(candidates, check, library, **limit) == list(hits)
    assert asked == list(range(pages_asked))
