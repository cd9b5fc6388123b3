"""A catalogue in memory, for marking and tracing real PDFs with no queue and no database."""

import hashlib
import random
from collections import defaultdict

from sipmark.codec.key import Key
from sipmark.formats import CURRENT_FORMAT, FORMATS
from sipmark.marking import MarkPolicy, Stencil, prepare
from sipmark.tracing.catalogue import History, IssuedCopy, MasterPage, Posting
from sipmark.tracing.pipeline import trace


class LibraryHistory(History):
    def __init__(self, library):
        self.library = library
        self.earlier = {}  # by number: the masters that were there when it was issued
        self.searched, self.shown, self.kept = {}, defaultdict(set), defaultdict(dict)

    def may_carry(self, master, number):
        return master not in self.earlier.get(number, self.library.files)

    def unsearched(self, number):
        later = (master for master in self.library.files if self.may_carry(master, number))
        return [master for master in later if self.next_page(master) is not None]

    def next_page(self, master):
        return self.searched.get(master, 0)

    def keep_search(self, master, next_page, found):
        self.searched[master] = next_page
        for page, shown in found:
            self.shown[shown].add(MasterPage(master, page))

    def reproductions(self, master):
        return {shown.page: own for shown, own in self.shown.items() if shown.master == master}

    def scores(self, number):
        return self.kept[number]

    def keep_scores(self, number, scores):
        self.kept[number] |= scores


class Library:
    def __init__(self, folder, seed=0, format=CURRENT_FORMAT):
        self.folder, self.format = folder, format
        folder.mkdir(parents=True, exist_ok=True)
        self.random = random.Random(seed)
        self.key = Key(self.random.randbytes(32))
        self.index = defaultdict(list)
        self.prepared, self.files, self.stencils, self.copies = defaultdict(dict), {}, {}, {}
        self.history = LibraryHistory(self)

    def add(self, source, **policy):
        """Take a master in, and give its id."""
        content = source.read_bytes()
        master = hashlib.sha256(content).hexdigest()
        policy = self._policy(policy)
        if (master, policy) not in self.stencils:
            stencil = self.folder / f"{len(self.stencils)}.stencil"
            prepared = prepare(source, stencil, policy)
            self.stencils[master, policy] = stencil
        if policy.format not in self.prepared[master]:
            self.prepared[master][policy.format] = prepared.layout
            self.files[master] = self.folder / f"{master}.pdf"
            self.files[master].write_bytes(content)
            for fingerprint, page in zip(*(a.tolist() for a in prepared.fingerprints), strict=True):
                if (row := Posting(fingerprint, master, page)) not in self.index[fingerprint]:
                    self.index[fingerprint].append(row)
        return master

    def _policy(self, policy):
        return MarkPolicy(**{"format": self.format} | policy)

    def mark(self, source, **policy):
        """Issue a copy, and give its number and its path."""
        master, number = self.add(source, **policy), self.random.randrange(1, 2**53)
        target = self.folder / f"{number}.pdf"
        policy = self._policy(policy)
        with Stencil.open(self.stencils[master, policy], policy) as stencil:
            stencil.write_copy(self.key, number, target)
        self.copies[number] = IssuedCopy(
            number, master, self.key.id, policy.format, stencil.methods, omissions=stencil.omissions
        )
        self.history.earlier[number] = set(self.files)
        return number, target

    def add_innocents(self, source, count):
        """Record copies that never leak, without writing them."""
        master = hashlib.sha256(source.read_bytes()).hexdigest()
        for number in (self.random.randrange(1, 2**53) for _ in range(count)):
            self.copies[number] = IssuedCopy(
                number, master, self.key.id, self.format, ("spacing", "grid")
            )

    def trace(self, *files, **options):
        return trace(files, self, **{"history": self.history} | options)

    def named(self, *files, **options):
        """The numbers that a trace names, each with the methods that name it."""
        return {match.number: match.methods for match in self.trace(*files, **options).matches}

    def keys(self):
        return [self.key]

    def postings(self, fingerprints):
        return [row for fingerprint in fingerprints for row in self.index.get(fingerprint, ())]

    def formats(self):
        return list(dict.fromkeys([*FORMATS.values(), self.format]))

    def layouts(self, master):
        return dict(sorted(self.prepared[master].items(), key=lambda item: -item[0].version))

    def layout(self, master):
        return self.prepared[master][self.format]

    def master_file(self, master):
        return self.files[master]

    def numbers(self, master, format):
        own = (c for c in self.copies.values() if (c.master, c.format) == (master, format))
        return {self.key.id: [copy.number for copy in own]}

    def copy(self, number):
        return self.copies.get(number)


def outcome(library, *files, **options):
    """The pages that count for each number, and those on which each was set aside."""
    verdict = library.trace(*files, **options)
    return tuple({m.number: m.pages for m in marks} for marks in (verdict.matches, verdict.leads))
