"""Numbers with so many digits that MuPDF gives up on the page that holds them."""

from decimal import Decimal

from pikepdf import Array, Dictionary, Object, Pdf

_LONGEST_NUMBER = 1000  # characters
_LONG_OBJECT = 1 << 15  # MuPDF reads any number in a shorter one
_LARGEST = 2.0**31 - 1


def shorten_long_numbers(pdf: Pdf) -> None:
    """Round them in the pages and their resources. No viewer uses more digits than are kept."""
    seen = set()
    for page in pdf.pages:
        for holder in (page.obj, page.obj.get("/Resources")):
            if isinstance(holder, Dictionary) and holder.is_indirect and holder.objgen not in seen:
                seen.add(holder.objgen)
                if len(holder.unparse(resolved=True)) > _LONG_OBJECT:
                    _shorten(holder)


def _shorten(holder: Object) -> None:
    waiting = [holder]
    while waiting:
        holder = waiting.pop()
        items = enumerate(holder.as_list()) if isinstance(holder, Array) else holder.items()
        for key, value in list(items):
            if isinstance(value, Decimal) and len(str(value)) > _LONGEST_NUMBER:
                holder[key] = max(-_LARGEST, min(float(value), _LARGEST))
            elif isinstance(value, Array | Dictionary) and not value.is_indirect:
                waiting.append(value)
