"""A track in words, on a page and on a poster."""
