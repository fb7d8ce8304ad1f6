"""From options and measured cases to margins, and from margins to sets."""
