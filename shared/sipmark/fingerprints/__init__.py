"""The page index: which page of which master a found page is, without a look at the others."""
