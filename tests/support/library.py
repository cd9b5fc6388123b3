"""A catalogue in memory, for marking and tracing real PDFs with no queue and no database."""

import hashlib
import random
from collections import defaultdict

from sipmark.codec.key import Key
from sipmark.marking import MarkPolicy, Stencil, prepare
from sipmark.tracing.catalogue import IssuedCopy, Posting
from sipmark.tracing.trace import trace


class Library:
    def __init__(self, folder, seed=0):
        self.folder = folder
        folder.mkdir(parents=True, exist_ok=True)
        self.random = random.Random(seed)
        self.key = Key(self.random.randbytes(32))
        self.index = defaultdict(list)
        self.layouts, self.files, self.stencils, self.copies = {}, {}, {}, {}

    def add(self, source, **policy):
        """Take a master in, and give its id."""
        content = source.read_bytes()
        master = hashlib.sha256(content).hexdigest()
        if (master, str(policy)) not in self.stencils:
            stencil = self.folder / f"{len(self.stencils)}.stencil"
            prepared = prepare(source, stencil, MarkPolicy(**policy))
            self.stencils[master, str(policy)] = stencil
        if master not in self.layouts:
            self.layouts[master] = prepared.layout
            self.files[master] = self.folder / f"{master}.pdf"
            self.files[master].write_bytes(content)
            for fingerprint, page in zip(*(a.tolist() for a in prepared.fingerprints), strict=True):
                self.index[fingerprint].append(Posting(fingerprint, master, page))
        return master

    def mark(self, source, **policy):
        """Issue a copy, and give its number and its path."""
        master, number = self.add(source, **policy), self.random.randrange(1, 2**53)
        target = self.folder / f"{number}.pdf"
        with Stencil.open(self.stencils[master, str(policy)], MarkPolicy(**policy)) as stencil:
            stencil.write_copy(self.key, number, target)
        self.copies[number] = IssuedCopy(number, master, self.key.id, stencil.methods)
        return number, target

    def add_innocents(self, source, count):
        """Record copies that never leak, without writing them."""
        master = hashlib.sha256(source.read_bytes()).hexdigest()
        for number in (self.random.randrange(1, 2**53) for _ in range(count)):
            self.copies[number] = IssuedCopy(number, master, self.key.id, ("spacing", "grid"))

    def trace(self, *files, **options):
        return trace(files, self, **options)

    def named(self, *files, **options):
        """The numbers that a trace names, each with the methods that name it."""
        return {match.number: match.methods for match in self.trace(*files, **options).matches}

    def keys(self):
        return [self.key]

    def postings(self, fingerprints):
        return [row for fingerprint in fingerprints for row in self.index.get(fingerprint, ())]

    def layout(self, master):
        return self.layouts[master]

    def master_file(self, master):
        return self.files[master]

    def numbers(self, master):
        return {self.key.id: [n for n, copy in self.copies.items() if copy.master == master]}

    def copy(self, number):
        return self.copies.get(number)
