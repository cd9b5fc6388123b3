"""The costly look at a master, taken once: its words, gaps and image cells, which give its layout.

`master.surveyed` runs it. A reader of marks needs only `layout`.
"""
