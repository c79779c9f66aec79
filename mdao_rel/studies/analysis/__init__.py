"""`Study.analyze`: the probability of one requirement at one design, by any method."""
