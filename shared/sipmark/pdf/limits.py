"""How much of a PDF sipmark will take. Past these, a file is refused before it costs much."""

MOST_FILE_BYTES = 2 << 30
MOST_PAGES = 50_000
MOST_FORM_DEPTH = 32
MOST_OBJECT_DEPTH = 499
# One content, font or object stream, inflated. Images are never inflated for marking.
MOST_STREAM_BYTES = 256 << 20
# All content streams of a file, inflated, may be this many times its size, beyond one stream.
MOST_INFLATION = 100
# One page's content, with each form counted as often as it is drawn.
MOST_DRAWN_BYTES = 1 << 30
# Reading text takes some fifty times a stream's size. A larger one is a map or a drawing, and
# is carried over as it is.
MOST_READ_BYTES = 16 << 20


def in_megabytes(size: int) -> str:
    return f"{size / 2**20:,.0f} MB"
