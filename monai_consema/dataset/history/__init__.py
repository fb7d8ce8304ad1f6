"""Cases over time: their order, the log of those that were seen, and those after a given one."""
