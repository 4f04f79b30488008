"""The layouts of instruments' files. Each becomes a `Sheet` of headings and rows."""
