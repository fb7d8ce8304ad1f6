"""The method alone: families of sets, losses, rules and the promise."""
