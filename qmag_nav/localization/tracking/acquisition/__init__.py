"""From no place to a proven one: the search, the null hypothesis, and the odds between them."""
