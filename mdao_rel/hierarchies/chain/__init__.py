"""The elements' models chained along their couplings: runs, loops, derivatives and prices."""
