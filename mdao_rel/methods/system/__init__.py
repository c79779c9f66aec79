"""The probability of an event over correlated normal margins."""
