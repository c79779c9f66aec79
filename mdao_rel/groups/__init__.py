"""The formulations as Groups, the requirements, and the loop that runs them."""
